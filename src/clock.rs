//! A monotonic clock whose readings mean the same in every process of a node.

use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use rustix::time::{ClockId, clock_gettime};

/// Nanoseconds since the node started. Unlike `Instant`, it can live in shared memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Moment(pub u64);

impl Moment {
    pub const NEVER: Moment = Moment(u64::MAX);

    pub fn now() -> Moment {
        let time = clock_gettime(ClockId::Monotonic);
        Moment(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    }

    /// The time from `earlier` to this moment, or zero if `earlier` is later.
    pub fn since(self, earlier: Moment) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub fn elapsed(self) -> Duration {
        Moment::now().since(self)
    }

    pub fn before(self, lead: Duration) -> Moment {
        Moment(self.0.saturating_sub(lead.as_nanos() as u64))
    }

    pub fn after(self, delay: Duration) -> Moment {
        Moment(self.0.saturating_add(delay.as_nanos() as u64))
    }
}
