//! Helper threads. They make no MPI call, and leave every signal to the program's threads.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::thread::{self, Builder, JoinHandle, Scope, ScopedJoinHandle};

use crate::signals;

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    // Other ranks wait on a helper's work, so a job must end rather than lose one.
    let guarded =
        move || catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort());
    let _inherited = signals::defer();
    Builder::new().name(format!("sla-{name}")).spawn(guarded)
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

/// Runs `task` on a helper, and waits for it. No signal handler can then cut it short.
pub fn uninterrupted<T: Send>(task: impl FnOnce() -> T + Send) -> T {
    let task = Mutex::new(Some(task));
    let run = || task.lock().expect("it runs once").take().expect("it runs once")();
    thread::scope(|scope| Started::new(scope, run).finish())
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
        let inherited = signals::defer();
        let thread = Builder::new().name("sla-io".into()).spawn_scoped(scope, task.clone());
        drop(inherited);
        thread.map_or_else(|_| Started::Done(task()), Started::Running)
    }

    pub fn finish(self) -> T {
        match self {
            Started::Running(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
            Started::Done(outcome) => outcome,
        }
    }
}
