//! Helper threads. They leave every signal to the program's threads.

use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::thread::{self, Builder, JoinHandle};

use crate::signals;

thread_local!(static IS_HELPER: Cell<bool> = const { Cell::new(false) });

/// Whether the calling thread is one of those from `spawn`.
pub fn is_current() -> bool {
    IS_HELPER.get()
}

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    // Other ranks wait on a helper's work, so a job must end rather than lose one.
    let guarded = move || {
        IS_HELPER.set(true);
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort())
    };
    let _inherited = signals::defer();
    Builder::new().name(format!("sla-{name}")).spawn(guarded)
}

/// Runs `task` on a helper, and waits for it. No signal handler can then cut it short.
pub fn uninterrupted<T: Send>(task: impl FnOnce() -> T + Send) -> T {
    let task = Mutex::new(Some(task));
    let run = || task.lock().expect("it runs once").take().expect("it runs once")();
    thread::scope(|scope| {
        let inherited = signals::defer();
        let thread = Builder::new().name("sla-task".into()).spawn_scoped(scope, run);
        drop(inherited);
        thread.map_or_else(|_| run(), |it| it.join().unwrap_or_else(|panic| resume_unwind(panic)))
    })
}
