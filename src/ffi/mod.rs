//! The C boundary: the functions that both front ends in `c-shim` call. It is the same for any MPI.
//!
//! All of them take a front end's file: valid, and used by one thread at a time.

mod access;
mod comm;
mod control;
mod datatype;
mod error;
mod hints;
mod network;
mod nonblocking;
mod open;

#[allow(non_camel_case_types, dead_code, reason = "generated from the C header")]
mod shim;

use std::ffi::OsString;

use crate::mpi::{MpiFile, ShortPath};
use shim::shim_file;

/// What the driver keeps in a front end's file.
#[derive(Default)]
struct State {
    /// The front end passes the hints before it opens the file.
    hints: Vec<(String, OsString)>,
    open: Option<MpiFile>,
    /// The open file may need it until the end of its close.
    short_path: Option<ShortPath>,
}

impl State {
    /// # Safety
    /// `file` is the front end's, and its state is not borrowed already.
    unsafe fn of<'a>(file: shim_file) -> &'a mut State {
        // SAFETY: the slot starts as null, and holds nothing but a `State` from here.
        unsafe {
            let slot = shim::shim_state(file);
            if (*slot).is_null() {
                *slot = Box::into_raw(Box::<State>::default()).cast();
            }
            &mut *(*slot).cast()
        }
    }

    /// # Safety
    /// As for `of`.
    unsafe fn take(file: shim_file) -> Box<State> {
        // SAFETY: `of` leaves a boxed `State` in the slot, and nothing else frees it.
        unsafe {
            State::of(file);
            Box::from_raw(shim::shim_state(file).replace(std::ptr::null_mut()).cast())
        }
    }

    /// # Safety
    /// `file` is the front end's, and open.
    unsafe fn open<'a>(file: shim_file) -> &'a MpiFile {
        // SAFETY: only read, as ROMIO asks for the size and the pointers without its lock.
        let state = unsafe { &*(*shim::shim_state(file)).cast::<State>() };
        state.open.as_ref().expect("a front end calls only on an open file")
    }
}
