//! Nonblocking and split calls.

use std::ffi::{c_int, c_void};

use super::State;
use super::access::scope_of;
use super::datatype::MpiTypes;
use super::error::{Scope, announce, guarded, plain};
use super::shim::{self, shim_file, shim_pending, slacache_call};
use crate::error::Result;

/// A request that the program may be waiting for.
struct Pending(*mut shim_pending);

// SAFETY: a call goes to another thread only where MPI lets any thread complete a request.
unsafe impl Send for Pending {}

impl Pending {
    fn complete(self, outcome: Result<u64>) {
        let bytes = *outcome.as_ref().unwrap_or(&0) as i64;
        // `MPI_Wait` puts a message of its own in the place of this one.
        let error =
            guarded(Scope::Independent, || outcome.map(drop).map_err(plain).inspect_err(announce));
        // SAFETY: the request is under way, and this is its only completion.
        unsafe { shim::shim_request_complete(self.0, bytes, error) };
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_start(
    file: shim_file,
    call: &slacache_call,
    request: *mut c_void,
    bytes: &mut i64,
) -> c_int {
    let pending = || {
        // SAFETY: the shim passes the program's request.
        let pending = Pending(unsafe { shim::shim_request_start(request) });
        move |outcome| pending.complete(outcome)
    };
    guarded(scope_of(call), || {
        // SAFETY: the shim has checked the file and the datatype, and holds the file's lock. MPI
        // obliges the program to keep its buffer valid until the request is complete.
        let moved = unsafe { State::open(file).start(&MpiTypes::new(), &call.into(), pending) };
        moved.map(|moved| *bytes = moved.unwrap_or(0) as i64).map_err(plain)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_begin_split(file: shim_file, call: &slacache_call) -> c_int {
    guarded(Scope::Collective, || {
        // SAFETY: as for `slacache_start`, until the call's end.
        unsafe { State::open(file).begin_split(&MpiTypes::new(), &call.into()) }.map_err(plain)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_end_split(file: shim_file, bytes: &mut i64) -> c_int {
    guarded(Scope::Collective, || {
        // SAFETY: the front end passes its open file.
        unsafe { State::open(file) }.end_split().map(|moved| *bytes = moved as i64).map_err(plain)
    })
}
