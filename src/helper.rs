//! Helper threads. They leave every signal to the program's threads, and run on any of the
//! job's cores.
//!
//! A thread whose work is done waits a moment for more, so a program that opens one file after
//! another starts its threads once.

use std::cell::Cell;
use std::ffi::CString;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{LazyLock, Mutex};
use std::thread::{self, Builder};
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, TrySendError, bounded};

use crate::limits::{address_space, cores};
use crate::{allocator, signals};

/// Starting a thread takes a ten-thousandth of this.
const LINGER: Duration = Duration::from_secs(1);
/// Half of Rust's default. Helpers keep their buffers on the heap, and the rest is for MPI's calls.
const SMALL_STACK: usize = 1 << 20;

type Work = Box<dyn FnOnce() + Send>;

/// It has no room, so work gets in only while a thread is waiting for some.
static IDLE: LazyLock<(Sender<Work>, Receiver<Work>)> = LazyLock::new(|| bounded(0));

thread_local!(static IS_HELPER: Cell<bool> = const { Cell::new(false) });

/// Whether the calling thread is one of those from `spawn`.
pub fn is_current() -> bool {
    IS_HELPER.get()
}

/// Work that a helper has taken on.
pub struct Handle<T>(Receiver<T>);

impl<T> Handle<T> {
    pub fn is_finished(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn join(self) -> T {
        self.0.recv().expect("a panic in a helper ends the process")
    }
}

/// Under `ulimit -v`, a thread's stack and its arena in `malloc` count although they are hardly used.
fn builder() -> Builder {
    let Some(limit) = address_space::limit() else { return Builder::new() };
    address_space::bound_malloc_arenas(limit);
    Builder::new().stack_size(SMALL_STACK)
}

fn run(first: Work) {
    allocator::join_helpers();
    let _binding = cores::bind_helper();
    IS_HELPER.set(true);
    first();
    while let Ok(work) = IDLE.1.recv_timeout(LINGER) {
        work();
    }
}

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<Handle<T>> {
    let (name, (done, outcome)) = (CString::new(format!("sla-{name}"))?, bounded(1));
    let work = Box::new(move || {
        let _ = rustix::thread::set_name(&name);
        // Other ranks wait on a helper's work, so a job must end rather than lose one.
        let outcome = catch_unwind(AssertUnwindSafe(work));
        let _ = done.send(outcome.unwrap_or_else(|_| std::process::abort()));
    });
    let _inherited = signals::defer();
    if let Err(TrySendError::Full(work) | TrySendError::Disconnected(work)) = IDLE.0.try_send(work)
    {
        builder().spawn(move || run(work))?;
    }
    Ok(Handle(outcome))
}

/// Runs `task` on a helper, and waits for it. No signal handler can then cut it short.
pub fn uninterrupted<T: Send>(task: impl FnOnce() -> T + Send) -> T {
    let task = Mutex::new(Some(task));
    let run = || task.lock().expect("it runs once").take().expect("it runs once")();
    thread::scope(|scope| {
        let inherited = signals::defer();
        let bound = move || {
            allocator::join_helpers();
            let _binding = cores::bind_helper();
            run()
        };
        let thread = builder().name("sla-task".into()).spawn_scoped(scope, bound);
        drop(inherited);
        thread.map_or_else(|_| run(), |it| it.join().unwrap_or_else(|panic| resume_unwind(panic)))
    })
}
