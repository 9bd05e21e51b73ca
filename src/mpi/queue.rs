//! Runs calls that have returned to the program, one after another, on a thread.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};

use crossbeam::channel::{Sender, unbounded};

use crate::helper;

type Job = Box<dyn FnOnce() + Send>;

/// The jobs that have yet to end, in all of the process's queues.
static UNFINISHED: Mutex<usize> = Mutex::new(0);
static FINISHED: Condvar = Condvar::new();

fn change_unfinished(own: &AtomicUsize, change: isize) {
    let mut all = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
    *all = all.wrapping_add_signed(change);
    own.store(own.load(SeqCst).wrapping_add_signed(change), SeqCst);
    FINISHED.notify_all();
}

fn wait_while(busy: impl Fn(usize) -> bool) {
    let all = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
    drop(FINISHED.wait_while(all, |all| busy(*all)));
}

/// Returns once no call is under way on any file.
pub fn await_all_calls() {
    wait_while(|all| all > 0);
}

/// It has a thread of its own, from its first job on: a collective call may wait for any time, and
/// so could starve the other files' calls in a pool.
#[derive(Default)]
pub struct Queue {
    thread: OnceLock<Option<(Sender<Job>, helper::Handle<()>)>>,
    unfinished: Arc<AtomicUsize>,
}

impl Queue {
    /// Runs `work` after all earlier jobs or, if the process can have no thread, at once. `report`
    /// gets its outcome before anybody sees the queue empty.
    pub fn submit<T>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        report: impl FnOnce(T) + Send + 'static,
    ) {
        let start = || {
            let (sender, jobs) = unbounded::<Job>();
            let thread = helper::spawn("calls", move || jobs.into_iter().for_each(|job| job()));
            Some((sender, thread.ok()?))
        };
        let Some((sender, _)) = self.thread.get_or_init(start) else { return report(work()) };
        let unfinished = self.unfinished.clone();
        change_unfinished(&unfinished, 1);
        let job = move || {
            report(work());
            change_unfinished(&unfinished, -1);
        };
        sender.send(Box::new(job)).expect("the thread lasts as long as the queue");
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unfinished.load(SeqCst) == 0
    }

    #[inline]
    pub fn wait(&self) {
        if !self.is_empty() {
            wait_while(|_| !self.is_empty());
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.thread.take().flatten() {
            drop(sender);
            thread.join();
        }
    }
}
