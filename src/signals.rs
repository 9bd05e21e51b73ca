//! Keeps signal handlers out of the places where they would do harm.
//!
//! A handler that calls `exit()` never returns to the code that it interrupted. If that code held
//! a lock that the mover needs, the writes that had already returned could not be sent home.

use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::MaybeUninit;

/// The thread's own faults. The kernel kills a process that meets one while it is blocked.
const FAULTS: [libc::c_int; 6] =
    [libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSEGV, libc::SIGSYS, libc::SIGTRAP];

thread_local!(static DEFERRING: Cell<bool> = const { Cell::new(false) });

/// Signals for this thread wait until this is dropped. Threads that it starts meanwhile never
/// get any. Only the outermost of nested ones costs system calls.
pub struct Deferred {
    previous_mask: Option<libc::sigset_t>,
    same_thread: PhantomData<*const ()>,
}

pub fn defer() -> Deferred {
    let block = || {
        let (mut mask, mut previous) = (MaybeUninit::uninit(), MaybeUninit::zeroed());
        // SAFETY: `sigfillset` fills the set that the later calls read, and zeros are a set too.
        unsafe {
            libc::sigfillset(mask.as_mut_ptr());
            FAULTS.iter().for_each(|&fault| _ = libc::sigdelset(mask.as_mut_ptr(), fault));
            libc::pthread_sigmask(libc::SIG_BLOCK, mask.as_ptr(), previous.as_mut_ptr());
            DEFERRING.set(true);
            previous.assume_init()
        }
    };
    Deferred { previous_mask: (!DEFERRING.get()).then(block), same_thread: PhantomData }
}

impl Drop for Deferred {
    fn drop(&mut self) {
        if let Some(mask) = &self.previous_mask {
            DEFERRING.set(false);
            // SAFETY: the set is the one that this thread had before.
            unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, mask, std::ptr::null_mut()) };
        }
    }
}
