//! Threads that stay, to issue a request's sub-requests at once. Starting one for each
//! sub-request would take as long as a flash server does to answer it.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::thread::JoinHandle;

use crossbeam::channel::{Receiver, Sender, unbounded};
use crossbeam::sync::WaitGroup;

use crate::error::Result;
use crate::helper;

const MOST_THREADS: usize = 64;

/// The work stays valid until the group is dropped.
type Task = (&'static (dyn Fn() + Sync), WaitGroup);

pub(super) struct Crew {
    /// `None` only while the crew is dropped.
    tasks: Option<Sender<Task>>,
    queue: Receiver<Task>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// The threads that the calls under way could use.
    wanted: AtomicUsize,
}

impl Crew {
    pub fn new() -> Crew {
        let (tasks, queue) = unbounded();
        Crew { tasks: Some(tasks), queue, threads: Mutex::default(), wanted: AtomicUsize::new(0) }
    }

    /// Returns how many threads there are, which is fewer if no more can be started.
    fn hire(&self, wanted: usize) -> usize {
        let mut threads = self.threads.lock().unwrap_or_else(PoisonError::into_inner);
        while threads.len() < wanted.min(MOST_THREADS) {
            let queue = self.queue.clone();
            let serve = move || queue.iter().for_each(|(work, _done)| work());
            let Ok(thread) = helper::spawn("part", serve) else { break };
            threads.push(thread);
        }
        threads.len()
    }

    /// Does `work` on all `jobs` at once, and returns the first error.
    pub fn each<J: Sync>(&self, jobs: &[J], work: impl Fn(&J) -> Result<()> + Sync) -> Result<()> {
        let (next, failure) = (AtomicUsize::new(0), Mutex::new(None));
        let serve = || {
            while let Some(job) = jobs.get(next.fetch_add(1, SeqCst)) {
                if let Err(error) = work(job) {
                    failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
                }
            }
        };
        // SAFETY: each task holds a clone of `done` while it uses `serve`, and this function
        // waits for all of those before it returns or unwinds.
        let shared = unsafe {
            std::mem::transmute::<&(dyn Fn() + Sync), &'static (dyn Fn() + Sync)>(&serve)
        };
        let (others, done) = (jobs.len().saturating_sub(1), WaitGroup::new());
        let helpers = self.hire(self.wanted.fetch_add(others, SeqCst) + others).min(others);
        for tasks in self.tasks.iter().cycle().take(helpers) {
            let _ = tasks.send((shared, done.clone()));
        }
        let own = catch_unwind(AssertUnwindSafe(serve));
        done.wait();
        self.wanted.fetch_sub(others, SeqCst);
        own.unwrap_or_else(|panic| resume_unwind(panic));
        failure.into_inner().unwrap_or_else(PoisonError::into_inner).map_or(Ok(()), Err)
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.tasks = None;
        let threads = self.threads.get_mut().unwrap_or_else(PoisonError::into_inner);
        threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::sync::Barrier;

    use super::*;
    use crate::error::Error;

    #[test]
    fn jobs_run_at_the_same_time_on_threads_that_are_reused() {
        let (crew, all_there) = (Crew::new(), Barrier::new(5));
        let failure = Error::about(Path::new("3"), "failed");
        for _ in 0..20 {
            let outcome = crew.each(&[0, 1, 2, 3, 4], |&job| {
                all_there.wait();
                if job == 3 { Err(failure.clone()) } else { Ok(()) }
            });
            assert_eq!(outcome, Err(failure.clone()));
        }
        assert_eq!(crew.hire(0), 4);
    }
}
