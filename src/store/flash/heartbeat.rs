//! How recovery tells a dead owner's writes to the home file from an outsider's.
//!
//! An owner that is writing the home file cannot know the stamp that it will die with. So it
//! keeps touching the marker beside the file, which the same server dates by the same clock. A
//! file that was modified well after the marker's last touch was modified by someone else.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};

use crate::helper;

const PERIOD: Duration = Duration::from_millis(250);
/// How long after its last touch an owner may still have been writing, in nanoseconds. It covers
/// a late touch, and file times that are whole seconds.
pub const GRACE: i64 = 2_000_000_000;

/// Touches a marker until dropped.
pub struct Heartbeat {
    marker: PathBuf,
    kept_up: Instant,
    thread: Option<(Sender<()>, helper::Handle<()>)>,
}

/// A touch that fails can only make recovery ask the user.
fn touch(marker: &Path) {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let times = Timestamps { last_access: now, last_modification: now };
    let _ = utimensat(CWD, marker, &times, AtFlags::SYMLINK_NOFOLLOW);
}

impl Heartbeat {
    pub fn start(marker: PathBuf) -> Heartbeat {
        touch(&marker);
        let ((alive, ended), path) = (bounded(0), marker.clone());
        // One call to the home file can last far longer than a period.
        let thread = helper::spawn("heartbeat", move || {
            while ended.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                touch(&path);
            }
        });
        Heartbeat {
            marker,
            kept_up: Instant::now(),
            thread: thread.ok().map(|thread| (alive, thread)),
        }
    }

    /// For the writer to call before it writes: a job that was suspended may wake in any order.
    pub fn keep_up(&mut self) {
        if self.kept_up.elapsed() > PERIOD {
            self.kept_up = Instant::now();
            touch(&self.marker);
        }
    }
}

impl Drop for Heartbeat {
    fn drop(&mut self) {
        if let Some((alive, thread)) = self.thread.take() {
            drop(alive);
            thread.join();
        }
    }
}
