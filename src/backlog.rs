//! A queue from working threads to a helper. Adding never waits: a helper that falls too far
//! behind loses events, rather than the program memory or time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::queue::SegQueue;

const LIMIT: usize = 1 << 17;

#[derive(Debug)]
pub struct Backlog<T> {
    events: SegQueue<T>,
    dropped: AtomicU64,
}

impl<T> Default for Backlog<T> {
    fn default() -> Backlog<T> {
        Backlog { events: SegQueue::new(), dropped: AtomicU64::new(0) }
    }
}

impl<T> Backlog<T> {
    pub fn push(&self, event: T) {
        if self.events.len() < LIMIT {
            self.events.push(event);
        } else {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    /// What is there now. Later events wait for the next call, so that this one ends.
    pub fn take(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.events.pop()).take(self.events.len())
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}
