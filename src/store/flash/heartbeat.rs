//! How recovery tells a dead owner's writes to the home file from an outsider's.
//!
//! An owner that is writing the home file cannot know the stamp that it will die with. So it
//! keeps touching the marker beside the file, which the same server dates by the same clock. A
//! file that was modified well after the marker's last touch was modified by someone else.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, futimens, utimensat};

use crate::helper;
use crate::store::lock::LockFile;

const PERIOD: Duration = Duration::from_millis(250);
/// How long after its last touch an owner may still have been writing, in nanoseconds. It covers
/// a late touch, and file times that are whole seconds.
pub const GRACE: i64 = 2_000_000_000;

/// Touches a marker until dropped.
pub struct Heartbeat {
    /// A touch that fails can only make recovery ask the user.
    touch: Arc<dyn Fn() + Send + Sync>,
    kept_up: Instant,
    thread: Option<(Sender<()>, helper::Handle<()>)>,
}

const NOW: Timespec = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
const TIMES: Timestamps = Timestamps { last_access: NOW, last_modification: NOW };

impl Heartbeat {
    /// For a marker that may be replaced meanwhile.
    pub fn of_name(marker: PathBuf) -> Heartbeat {
        Heartbeat::start(move || _ = utimensat(CWD, &marker, &TIMES, AtFlags::SYMLINK_NOFOLLOW))
    }

    /// For a marker whose directory may be renamed meanwhile.
    pub fn of_open(marker: Arc<LockFile>) -> Heartbeat {
        Heartbeat::start(move || _ = futimens::<&File>(&marker, &TIMES))
    }

    fn start(touch: impl Fn() + Send + Sync + 'static) -> Heartbeat {
        touch();
        let ((alive, ended), touch) = (bounded(0), Arc::new(touch));
        let own = touch.clone();
        // One call to the home file can last far longer than a period.
        let thread = helper::spawn("heartbeat", move || {
            while ended.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                own();
            }
        });
        Heartbeat { touch, kept_up: Instant::now(), thread: thread.ok().map(|it| (alive, it)) }
    }

    /// For the writer to call before it writes: a job that was suspended may wake in any order.
    pub fn keep_up(&mut self) {
        if self.kept_up.elapsed() > PERIOD {
            self.kept_up = Instant::now();
            (self.touch)();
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
