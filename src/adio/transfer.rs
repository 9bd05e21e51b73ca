//! Reads and writes of every kind: from ROMIO's view, datatype and pointer to a request.

use std::ffi::c_int;

use super::error::{Scope, guarded, plain};
use super::shim::{self, shim_file, slacache_call};
use super::{State, datatype};
use crate::error::Result;
use crate::extent::Extent;
use crate::file::AtEnd;
use crate::request::{Request, Strided};

/// # Safety
/// `file` is ROMIO's and open, and `call` describes memory that is the program's.
#[inline(always)]
unsafe fn transfer(file: shim_file, call: &slacache_call) -> Result<u64> {
    // SAFETY: ROMIO has checked the file and both datatypes.
    let (view, type_size, filetype, memory_type, last_pointer) = unsafe {
        let view = shim::shim_view(file);
        let [filetype, memory_type] = [view.filetype, call.datatype]
            .map(|handle| if call.absolute { None } else { datatype::tiling(handle) });
        (view, shim::shim_type_size(call.datatype), filetype, memory_type, State::of(file).pointer)
    };
    let len = (call.count * type_size) as u64;
    let explicit = call.offset.saturating_mul(view.etype_size) as u64;

    let (place, position) = match &filetype {
        Some(tiling) => {
            let position = match last_pointer {
                _ if !call.individual => explicit,
                // Pieces of a view may overlap, and then an offset alone does not tell.
                Some((pointer, position)) if pointer == view.pointer => position,
                _ => tiling.position_of(view.pointer - view.displacement),
            };
            (Strided::tiled(tiling, view.displacement as u64, position, len), position)
        }
        None => {
            let offset = match (call.individual, call.absolute) {
                (true, _) => view.pointer as u64,
                (false, true) => call.offset as u64,
                (false, false) => explicit + view.displacement as u64,
            };
            (Strided::contiguous(Extent::new(offset, len)), offset)
        }
    };
    let asked = place.len();
    let address = call.buffer.expose_provenance() as u64;
    let memory = match &memory_type {
        Some(tiling) => Strided::tiled(tiling, address, 0, asked),
        None => Strided::contiguous(Extent::new(address, asked)),
    };
    // SAFETY: MPI obliges the program to keep its buffer valid for the call.
    let (open, request) = unsafe { (State::file(file), Request::from_raw(place, memory)) };
    let at_end = if filetype.is_none() && memory_type.is_none() { AtEnd::Stop } else { AtEnd::Pad };
    let bytes = match (call.write, call.collective) {
        (true, true) => open.write_all(request),
        (true, false) => open.write(request),
        (false, true) => open.read_all(request, at_end),
        (false, false) => open.read(request, at_end),
    }?;

    // A nonblocking call moves the pointer before it knows where the file ends.
    let advance = if call.nonblocking { asked } else { bytes };
    if call.individual && advance > 0 {
        let position = position + advance;
        let pointer = filetype
            .map_or(position as i64, |tiling| view.displacement + tiling.displacement_of(position));
        // SAFETY: the file is ROMIO's, and nothing borrows its state now.
        unsafe {
            shim::shim_set_pointer(file, pointer);
            State::of(file).pointer = Some((pointer, position));
        }
    }
    Ok(bytes)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_transfer(
    file: shim_file,
    call: &slacache_call,
    bytes: &mut i64,
) -> c_int {
    let scope = if call.collective { Scope::Collective } else { Scope::Independent };
    guarded(scope, || {
        // SAFETY: ROMIO passes its open file and the program's arguments.
        unsafe { transfer(file, call) }.map(|moved| *bytes = moved as i64).map_err(plain)
    })
}
