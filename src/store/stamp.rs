//! How a change to the home file is noticed.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const SECOND: i64 = 1_000_000_000;
/// The longest step in which any file system's times move.
const LONGEST_TICK: i64 = 2 * SECOND;

/// What `stat` says of a file. Times are nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub inode: u64,
    /// Where the file system records it. It tells a reused inode from the original.
    pub born: Option<i64>,
    pub size: u64,
    pub modified: i64,
    pub changed: i64,
}

fn nanos(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as i64)
}

impl Stamp {
    /// Nothing waits for longer than this until file times move on. Whole seconds take longer.
    pub const LONGEST_WAIT: Duration = Duration::from_millis(25);

    pub fn of(metadata: &Metadata) -> Stamp {
        let join = |seconds: i64, nanos: i64| seconds.wrapping_mul(SECOND).wrapping_add(nanos);
        Stamp {
            inode: metadata.ino(),
            born: metadata.created().ok().map(nanos),
            size: metadata.len(),
            modified: join(metadata.mtime(), metadata.mtime_nsec()),
            changed: join(metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    pub fn is_same_file(&self, other: &Stamp) -> bool {
        self.inode == other.inode && self.born.zip(other.born).is_none_or(|(a, b)| a == b)
    }

    /// Weaker than equality: a rename or a `chmod` leaves the content alone.
    pub fn has_same_content(&self, other: &Stamp) -> bool {
        self.is_same_file(other) && (self.size, self.modified) == (other.size, other.modified)
    }

    pub fn has_whole_seconds(&self) -> bool {
        self.changed % SECOND == 0
    }

    /// Whether the time of modification lies so far before the last change that any write moves it.
    pub fn is_backdated(&self) -> bool {
        self.modified <= self.changed.saturating_sub(LONGEST_TICK)
    }

    pub fn backdated(self) -> Stamp {
        Stamp { modified: self.modified.min(self.changed.saturating_sub(LONGEST_TICK)), ..self }
    }

    /// For how long from now a write could leave this stamp as it is, because file times move
    /// in ticks. Only what is read after that can be trusted to match the stamp.
    pub fn blind_time(&self) -> Duration {
        /// Allows for a file server whose clock is behind ours.
        const LONG_AGO: i64 = 10 * SECOND;
        if nanos(SystemTime::now()).saturating_sub(self.changed) > LONG_AGO {
            Duration::ZERO
        } else if self.has_whole_seconds() {
            Duration::from_millis(if self.is_backdated() { 0 } else { 2020 })
        } else {
            Duration::from_millis(20)
        }
    }
}
