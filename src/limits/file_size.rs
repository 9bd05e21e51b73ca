//! `ulimit -f`. It counts for anonymous files too, and the kernel enforces it with a signal.

use std::mem::MaybeUninit;
use std::ptr::null_mut;

use rustix::process::{Resource, getrlimit};

/// `u64::MAX` if there is no limit.
pub fn largest_file() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

/// Runs `work`, in which a write beyond the limit only fails. Helper threads need none of this,
/// since they block the signal for good.
pub fn without_signal<T>(work: impl FnOnce() -> T) -> T {
    if largest_file() == u64::MAX {
        return work();
    }
    let (mut set, mut previous) = (MaybeUninit::uninit(), MaybeUninit::zeroed());
    // SAFETY: `sigemptyset` fills the set that the later calls read.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        libc::sigaddset(set.as_mut_ptr(), libc::SIGXFSZ);
        libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), previous.as_mut_ptr());
    }
    let outcome = work();
    // SAFETY: both sets were filled above. Zeros are a time, with which the call takes the signal
    // if it is pending, and never waits.
    unsafe {
        libc::sigtimedwait(set.as_ptr(), null_mut(), &std::mem::zeroed());
        libc::pthread_sigmask(libc::SIG_SETMASK, previous.as_ptr(), null_mut());
    }
    outcome
}
