//! Bounds what copying reads to flash costs the program that makes them. Only later jobs gain from it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytemuck::Zeroable;
use rustix::time::{ClockId, clock_gettime};

use crate::clock::Moment;

/// Copies may take one part in this many of the time of the processors that the node's ranks have.
const SHARE: u32 = 16;
/// What they may take at once, after a time without any.
const BURST: Duration = Duration::from_millis(100);

/// A token bucket, in the form of the moment until which the budget has been spent.
#[derive(Zeroable)]
pub(super) struct CopyBudget(AtomicU64);

fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

impl CopyBudget {
    pub fn is_spent(&self) -> bool {
        Moment(self.0.load(Relaxed)) > Moment::now().after(BURST)
    }

    /// Charges the time that `work` keeps this thread's processor busy.
    pub fn charge<T>(&self, processors: u32, work: impl FnOnce() -> T) -> T {
        let (start, outcome) = (thread_time(), work());
        let (cost, now) = ((thread_time() - start) * SHARE / processors, Moment::now());
        let later = |until| Some(Moment(until).max(now).after(cost).0);
        let _ = self.0.fetch_update(Relaxed, Relaxed, later);
        outcome
    }
}
