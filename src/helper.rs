//! Helper threads. They make no MPI call, and leave every signal to the program's threads.

use std::io;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::thread::{self, Builder, JoinHandle, Scope, ScopedJoinHandle};

/// Runs `start` with all signals blocked, so that the threads it starts inherit that.
fn with_signals_blocked<T>(start: impl FnOnce() -> T) -> T {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each call fills the set that a later one reads.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let started = start();
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), std::ptr::null_mut());
        started
    }
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let guarded = move || {
        // Other ranks wait on a helper's work, so a job must end rather than lose one.
        if catch_unwind(AssertUnwindSafe(work)).is_err() {
            std::process::abort();
        }
    };
    with_signals_blocked(|| Builder::new().name(format!("sla-{name}")).spawn(guarded))
}

/// Does `work` on all `jobs` at once, and returns the first error. Where no more threads can
/// be started, those that exist do the rest.
pub fn each_at_once<J: Send, E: Send>(
    jobs: Vec<J>,
    work: impl Fn(J) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let helpers = jobs.len().saturating_sub(1);
    let queue = Mutex::new(jobs.into_iter());
    let next = || queue.lock().expect("taking a job cannot panic").next();
    let serve = || std::iter::from_fn(next).try_for_each(&work);
    if helpers == 0 {
        return serve();
    }
    thread::scope(|scope| {
        let others: Vec<_> = (0..helpers).map(|_| Started::new(scope, serve)).collect();
        others.into_iter().fold(serve(), |outcome, other| outcome.and(other.finish()))
    })
}

/// A task that runs beside its caller or, if no thread can be started, has run already.
pub enum Started<'scope, T> {
    Running(ScopedJoinHandle<'scope, T>),
    Done(T),
}

impl<'scope, T: Send + 'scope> Started<'scope, T> {
    pub fn new(
        scope: &'scope Scope<'scope, '_>,
        task: impl FnOnce() -> T + Clone + Send + 'scope,
    ) -> Self {
        with_signals_blocked(|| {
            Builder::new().name("sla-io".into()).spawn_scoped(scope, task.clone())
        })
        .map_or_else(|_| Started::Done(task()), Started::Running)
    }

    pub fn finish(self) -> T {
        match self {
            Started::Running(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
            Started::Done(outcome) => outcome,
        }
    }
}
