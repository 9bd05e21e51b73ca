//! The process's one capture thread. It starts with the first request and ends with the last
//! close. The calling thread never waits for it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam::queue::SegQueue;

use super::{Observer, Record};
use crate::helper;

/// A helper that falls this far behind loses records, rather than the program memory or time.
const BACKLOG: usize = 1 << 16;
/// While requests keep coming the helper looks by itself, which spares each a system call.
const INTERVAL: Duration = Duration::from_millis(5);

struct Feed {
    records: SegQueue<Record>,
    observer: Observer,
}

impl Feed {
    fn drain(&self) -> bool {
        self.observer.observe(std::iter::from_fn(|| self.records.pop()).take(BACKLOG))
    }
}

#[derive(Default)]
struct Desk {
    feeds: Mutex<Vec<Arc<Feed>>>,
    asleep: AtomicBool,
    over: AtomicBool,
}

impl Desk {
    fn feeds(&self) -> MutexGuard<'_, Vec<Arc<Feed>>> {
        self.feeds.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self) {
        let drain = || self.feeds().iter().fold(false, |any, feed| feed.drain() | any);
        while !self.over.load(SeqCst) {
            if drain() {
                thread::park_timeout(INTERVAL);
                continue;
            }
            self.asleep.store(true, SeqCst);
            if !drain() {
                thread::park();
            }
            self.asleep.store(false, SeqCst);
        }
    }
}

struct Helper {
    desk: Arc<Desk>,
    thread: Option<JoinHandle<()>>,
}

impl Helper {
    /// `None` if no thread can be started.
    fn shared() -> Option<Arc<Helper>> {
        static RUNNING: Mutex<Weak<Helper>> = Mutex::new(Weak::new());
        let mut running = RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
        running.upgrade().or_else(|| {
            let desk = Arc::new(Desk::default());
            let at_work = desk.clone();
            let thread = helper::spawn("capture", move || at_work.run()).ok()?;
            Some(Arc::new(Helper { desk, thread: Some(thread) }))
                .inspect(|helper| *running = Arc::downgrade(helper))
        })
    }

    fn wake(&self) {
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.desk.over.store(true, SeqCst);
        self.wake();
        self.thread.take().map(JoinHandle::join);
    }
}

/// Where one open file's requests are captured.
pub struct Tap {
    feed: Arc<Feed>,
    helper: OnceLock<Option<Arc<Helper>>>,
}

impl Tap {
    pub fn new(observer: Observer) -> Tap {
        Tap { feed: Arc::new(Feed { records: SegQueue::new(), observer }), helper: OnceLock::new() }
    }

    /// An `urgent` record is worth waking the helper for.
    pub fn record(&self, record: Record, urgent: bool) {
        let join =
            || Helper::shared().inspect(|helper| helper.desk.feeds().push(self.feed.clone()));
        let Some(helper) = self.helper.get_or_init(join) else { return };
        if self.feed.records.len() < BACKLOG {
            self.feed.records.push(record);
        }
        if urgent || helper.desk.asleep.load(SeqCst) {
            helper.wake();
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        if let Some(Some(helper)) = self.helper.get() {
            helper.desk.feeds().retain(|feed| !Arc::ptr_eq(feed, &self.feed));
        }
        self.feed.drain();
    }
}
