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

/// Whether this thread blocks a signal that has a handler, as it does while that handler runs.
pub fn may_be_in_handler() -> bool {
    // SAFETY: zeros are a set and an action, and both calls only fill them in.
    unsafe {
        let (mut mask, mut action) = std::mem::zeroed::<(libc::sigset_t, libc::sigaction)>();
        libc::pthread_sigmask(libc::SIG_BLOCK, std::ptr::null(), &raw mut mask);
        (1..=libc::SIGRTMAX()).any(|signal| {
            libc::sigismember(&raw const mask, signal) == 1
                && libc::sigaction(signal, std::ptr::null(), &raw mut action) == 0
                && ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction)
        })
    }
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
