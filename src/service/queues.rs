//! Work that the service leaves to the pool of I/O threads, a bounded amount at a time.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::store::io_pool::IoPool;

/// Each job holds at most one message's data. This many keep a tier's servers busy.
const MOST_RUNNING: usize = 8;

type Job = Box<dyn FnOnce() + Send>;

/// A read through the cache may wait for another node's direct read, and a task may take minutes.
/// So each kind has a queue of its own, and none can use up the threads that another needs.
#[derive(Clone, Copy)]
pub enum Kind {
    DirectRead,
    CachedRead,
    Task,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Job>,
    running: usize,
}

fn lock(queue: &Mutex<Queue>) -> MutexGuard<'_, Queue> {
    queue.lock().expect("no panic under this lock")
}

fn next(queue: &Mutex<Queue>) -> Option<Job> {
    let mut queue = lock(queue);
    let job = queue.waiting.pop_front();
    queue.running -= usize::from(job.is_none());
    job
}

pub struct Queues {
    pool: Arc<IoPool>,
    by_kind: [Arc<Mutex<Queue>>; 3],
}

impl Queues {
    pub fn new() -> Queues {
        Queues { pool: IoPool::shared(), by_kind: Default::default() }
    }

    pub fn submit(&self, kind: Kind, job: impl FnOnce() + Send + 'static) {
        let shared = self.by_kind[kind as usize].clone();
        let mut queue = lock(&shared);
        queue.waiting.push_back(Box::new(job));
        if queue.running < MOST_RUNNING {
            queue.running += 1;
            drop(queue);
            self.pool.spawn(move || std::iter::from_fn(|| next(&shared)).for_each(|job| job()));
        }
    }
}
