//! Reads and writes of every kind: from a view, a datatype and a file pointer to requests.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Datatype, Handle, Representation, SharedPointer, Types, View};
use crate::error::{Error, Kind, Result};
use crate::extent::{Extent, Operation};
use crate::file::File;
use crate::request::{Request, Strided};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Positioning {
    /// In etypes.
    Explicit(u64),
    Individual,
    Shared,
}

/// One of the program's reads or writes.
pub struct Call {
    pub operation: Operation,
    pub positioning: Positioning,
    /// Zero for `MPI_BOTTOM`.
    pub address: u64,
    pub count: u64,
    pub datatype: Handle,
    /// Whether every rank makes the call, and this one may wait for the others.
    pub collective: bool,
    pub nonblocking: bool,
}

/// An open file with its view and its pointers.
pub struct MpiFile {
    pub file: File,
    pub shared_pointer: Arc<SharedPointer>,
    /// As the program gave it.
    path: PathBuf,
    view: View,
    /// The individual pointer, as a position in the view. A short read may leave it within an
    /// etype.
    position: AtomicU64,
}

/// A call that has passed its checks.
struct Prepared {
    datatype: Arc<Datatype>,
    position: u64,
    place: Strided,
    /// Room for the data as it is in the file, if it needs conversion.
    converted: Option<Vec<u8>>,
}

impl MpiFile {
    /// Collective.
    pub fn new(file: File, path: PathBuf) -> MpiFile {
        let shared_pointer = Arc::new(SharedPointer::new(file.comm(), file.cluster(), &path));
        MpiFile { file, shared_pointer, path, view: View::of_bytes(), position: AtomicU64::new(0) }
    }

    /// For every rank, once none is reading or writing.
    pub fn into_file(self) -> File {
        self.shared_pointer.remove();
        self.file
    }

    /// Names the file in an error about a datatype or a view.
    pub fn named(&self, error: Error) -> Error {
        Error::about(&self.path, error)
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    /// For every rank, while none uses the shared pointer.
    pub fn set_view(&mut self, view: View) -> Result<()> {
        self.shared_pointer.rewind()?;
        self.view = view;
        self.seek(0);
        Ok(())
    }

    /// The individual pointer, in etypes.
    pub fn offset(&self) -> u64 {
        self.view.offset_at(self.position.load(Relaxed))
    }

    pub fn seek(&self, offset: u64) {
        self.position.store(self.view.position_at(offset), Relaxed);
    }

    /// Returns the bytes of the program's memory that were read or written.
    ///
    /// # Safety
    /// The call's buffer must be readable, and writable if this is a read.
    #[inline(always)]
    pub unsafe fn transfer(&self, types: &impl Types, call: &Call) -> Result<u64> {
        let Prepared { datatype, position, place, converted } =
            self.prepare(types, call).inspect_err(|_| self.abstain(call))?;
        let asked = place.len();
        // SAFETY: the caller vouches for the buffer, and `memory` lies within it.
        let (in_file, in_memory) = unsafe {
            match converted {
                None => {
                    let memory = Strided::tiled(&datatype.native, call.address, 0, asked);
                    self.move_bytes(call, place, memory).map(|moved| (moved, moved))
                }
                Some(room) => self.move_converted(types, call, &datatype, place, room),
            }
        }?;
        if call.positioning == Positioning::Individual {
            // A nonblocking call moves the pointer before it knows where the file ends.
            self.position.store(position + if call.nonblocking { asked } else { in_file }, Relaxed);
        }
        Ok(in_memory)
    }

    #[inline(always)]
    fn prepare(&self, types: &impl Types, call: &Call) -> Result<Prepared> {
        let measured = self.measure(types, call).map_err(|error| self.named(error));
        // Even a rank whose call is bad takes its turn in an ordered one.
        let position = self.start(call, measured.as_ref().map_or(0, |&(_, len)| len));
        let ((datatype, len), position) = (measured?, position?);
        let place = self.view.place(position, len).ok_or_else(|| {
            Error::about(&self.path, "the request lies outside the offsets that a file can have")
        })?;
        let converted = match self.view.representation {
            Representation::Native => None,
            Representation::External32 => Some(self.room_to_convert(place.len())?),
        };
        Ok(Prepared { datatype, position, place, converted })
    }

    /// The call's datatype, and the bytes that its data takes in the file.
    #[inline(always)]
    fn measure(&self, types: &impl Types, call: &Call) -> Result<(Arc<Datatype>, u64)> {
        let refuse = |problem: &str| Err(Error::new(Kind::Io, problem));
        let datatype = Datatype::of(types, call.datatype)?;
        let size = match self.view.representation {
            Representation::Native => datatype.native.size(),
            Representation::External32 => datatype.external32(types, call.datatype)?.tiling.size(),
        };
        if call.count.saturating_mul(size.max(datatype.native.size())) > i64::MAX as u64 {
            return refuse("the count times the datatype's size is more than a file can hold");
        }
        if !self.view.holds_whole_etypes(call.count * size) {
            return refuse("only an integral number of etypes can be accessed");
        }
        Ok((datatype, call.count * size))
    }

    /// The position of a call for `len` bytes. The shared pointer passes all of them at once.
    #[inline(always)]
    fn start(&self, call: &Call, len: u64) -> Result<u64> {
        let offset = match call.positioning {
            Positioning::Individual => return Ok(self.position.load(Relaxed)),
            Positioning::Explicit(offset) => offset,
            Positioning::Shared if call.collective => {
                self.shared_pointer.advance_in_order(self.file.comm(), self.view.offset_at(len))?
            }
            Positioning::Shared => self.shared_pointer.advance(self.view.offset_at(len))?,
        };
        Ok(self.view.position_at(offset))
    }

    fn room_to_convert(&self, len: u64) -> Result<Vec<u8>> {
        bytemuck::try_zeroed_vec(len as usize).map_err(|()| {
            let problem = format!("no memory to convert {len} bytes of external32 at once");
            Error::about(&self.path, problem)
        })
    }

    /// Takes part in a collective call with no data, so that the other ranks do not wait for ever.
    #[cold]
    fn abstain(&self, call: &Call) {
        if call.collective {
            let nothing = Request::new(Strided::contiguous(Extent::default()), &mut []);
            // An error that lasts is reported by the next call too.
            let _ = self.submit(call.operation, true, nothing);
        }
    }

    #[inline(always)]
    fn submit(&self, operation: Operation, collective: bool, request: Request<'_>) -> Result<u64> {
        match (operation, collective) {
            (Operation::Write, true) => self.file.write_all(request),
            (Operation::Write, false) => self.file.write(request),
            (Operation::Read, true) => self.file.read_all(request),
            (Operation::Read, false) => self.file.read(request),
        }
    }

    /// # Safety
    /// As for [`Request::from_raw`].
    #[inline(always)]
    unsafe fn move_bytes(&self, call: &Call, place: Strided, memory: Strided) -> Result<u64> {
        // SAFETY: the caller vouches for the memory.
        unsafe {
            if place.ascending_len() < place.len() {
                return self.move_in_parts(call, &place, &memory);
            }
            self.submit(call.operation, call.collective, Request::from_raw(place, memory))
        }
    }

    /// A view turns back where its pieces overlap, or where a tile starts before the last one's
    /// end. Each ascending part is a request, and only the first is collective.
    ///
    /// # Safety
    /// As for [`Request::from_raw`].
    #[inline(never)]
    unsafe fn move_in_parts(&self, call: &Call, place: &Strided, memory: &Strided) -> Result<u64> {
        let mut done = 0;
        while done < place.len() {
            let len = place.part(done, place.len() - done).ascending_len();
            // SAFETY: the caller vouches for all of the memory.
            let part = unsafe { Request::from_raw(place.part(done, len), memory.part(done, len)) };
            let moved = self.submit(call.operation, call.collective && done == 0, part)?;
            done += moved;
            if moved < len {
                break;
            }
        }
        Ok(done)
    }

    /// Returns the bytes that were moved, in the file and in memory.
    ///
    /// # Safety
    /// As for `transfer`.
    #[inline(never)]
    unsafe fn move_converted(
        &self,
        types: &impl Types,
        call: &Call,
        datatype: &Datatype,
        place: Strided,
        mut room: Vec<u8>,
    ) -> Result<(u64, u64)> {
        let signature = &datatype.external32(types, call.datatype)?.signature;
        let native = &datatype.native;
        let memory = Strided::tiled(native, call.address, 0, call.count * native.size());
        let place_of = |room: &mut [u8]| {
            let address = room.as_mut_ptr().expose_provenance() as u64;
            Strided::contiguous(Extent::new(address, room.len() as u64))
        };
        // SAFETY: the caller vouches for the program's buffer, and `room` outlives the request.
        unsafe {
            if call.operation == Operation::Write {
                let taken = signature.encode(&memory, &mut room);
                return Ok((self.move_bytes(call, place, place_of(&mut room))?, taken));
            }
            let read = self.move_bytes(call, place, place_of(&mut room))?;
            Ok((read, signature.decode(&room[..read as usize], &memory)))
        }
    }
}
