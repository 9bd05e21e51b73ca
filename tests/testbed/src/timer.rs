//! Sends replies when they are due, from one thread, so that any number of requests can be in
//! flight while the thread that receives them never waits.

use std::{
    collections::BTreeMap,
    io,
    num::NonZeroU64,
    sync::{Arc, Condvar, Mutex},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

type Action = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    /// By due time, and among equals by order of arrival.
    actions: BTreeMap<(Duration, u64), Action>,
    arrivals: u64,
    closed: bool,
}

struct Shared {
    epoch: Instant,
    queue: Mutex<Queue>,
    changed: Condvar,
}

/// Dropping it runs what is left at once.
pub struct Timer {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Timer {
    pub fn start() -> io::Result<Self> {
        let shared = Arc::new(Shared {
            epoch: Instant::now(),
            queue: Mutex::default(),
            changed: Condvar::new(),
        });
        let thread = thread::Builder::new().name("testbed-timer".into()).spawn({
            let shared = Arc::clone(&shared);
            move || shared.run()
        })?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// The time since the start, which is the model's clock.
    pub fn now(&self) -> Duration {
        self.shared.epoch.elapsed()
    }

    /// Runs `action` at `due`; on this thread if that has passed.
    pub fn at(&self, due: Duration, action: impl FnOnce() + Send + 'static) {
        if due <= self.now() {
            return action();
        }
        let mut queue = self.shared.queue.lock().unwrap();
        let soonest = (queue.actions.keys().next()).is_none_or(|&(first, _)| due < first);
        queue.arrivals += 1;
        let key = (due, queue.arrivals);
        queue.actions.insert(key, Box::new(action));
        drop(queue);
        if soonest {
            self.shared.changed.notify_one();
        }
    }
}

impl Shared {
    fn run(&self) {
        // The default slack of 50 µs is half of flash's positioning time. Where it cannot be
        // changed, replies are only that much later.
        let _ = rustix::thread::set_current_timer_slack(Some(NonZeroU64::MIN));
        let mut queue = self.queue.lock().unwrap();
        loop {
            let closed = queue.closed;
            let Some(first) = queue.actions.first_entry() else {
                if closed {
                    return;
                }
                queue = self.changed.wait(queue).unwrap();
                continue;
            };
            let wait = first.key().0.saturating_sub(self.epoch.elapsed());
            if wait.is_zero() || closed {
                let action = first.remove();
                drop(queue);
                action();
                queue = self.queue.lock().unwrap();
            } else {
                queue = self.changed.wait_timeout(queue, wait).unwrap().0;
            }
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.shared.queue.lock().unwrap().closed = true;
        self.shared.changed.notify_one();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn actions_run_in_order_of_due_time_and_none_is_lost() {
        let timer = Timer::start().unwrap();
        let (sender, receiver) = mpsc::channel();
        for (hours, name) in [(3, 'd'), (1, 'b'), (1, 'c'), (0, 'a')] {
            let sender = sender.clone();
            let due = Duration::from_secs(hours * 3600);
            timer.at(due, move || sender.send(name).unwrap());
        }
        assert_eq!(receiver.try_iter().collect::<String>(), "a");
        drop(timer);
        assert_eq!(receiver.try_iter().collect::<String>(), "bcd");
    }
}
