//! Drops the cached pages that a lock leaves in place, as that of a FUSE client does.

use std::collections::VecDeque;
use std::fs::File;
use std::num::NonZeroU64;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl};

use crate::clock::Moment;
use crate::extent::Extent;
use crate::store::{Stamp, descriptor};

/// The kernel drops only whole folios, and none is larger than this.
const FOLIO: u64 = 2 << 20;
/// The pause after a try doubles from this. All of them together are as long as a slow read takes.
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const TRIES: u32 = 9;
const MOST_WATCHED: usize = 32;

/// A descriptor that only reads, and the stamp that its file had when last asked.
struct Watched {
    descriptor: RawFd,
    stamp: Stamp,
    /// From then on, any change shows in the stamp.
    trusted_from: Moment,
    /// Whether all pages from before that have been dropped.
    is_fresh: bool,
}

/// Whether `file` only reads, and has not changed since any of its cached pages was read.
fn is_fresh(file: &File) -> bool {
    static WATCHED: Mutex<VecDeque<Watched>> = Mutex::new(VecDeque::new());
    let only_reads = fcntl_getfl(file).is_ok_and(|flags| flags & OFlags::ACCMODE == OFlags::RDONLY);
    let Some(Ok(metadata)) = only_reads.then(|| file.metadata()) else { return false };
    let (descriptor, stamp, now) = (file.as_raw_fd(), Stamp::of(&metadata), Moment::now());
    let mut all = WATCHED.lock().unwrap_or_else(PoisonError::into_inner);
    let known = all.iter().position(|it| it.descriptor == descriptor).and_then(|at| all.remove(at));
    let mut watched = known.filter(|it| it.stamp == stamp).unwrap_or_else(|| Watched {
        descriptor,
        stamp,
        trusted_from: now.after(stamp.blind_time()),
        is_fresh: false,
    });
    if !watched.is_fresh && now >= watched.trusted_from {
        watched.is_fresh = fadvise(file, 0, None, Advice::DontNeed).is_ok();
        let _ = fadvise(file, 0, None, Advice::Normal);
    }
    let is_fresh = watched.is_fresh;
    all.push_front(watched);
    all.truncate(MOST_WATCHED);
    is_fresh
}

/// The caller has just fetched the attributes of `file`.
pub fn drop_in(file: &File, extent: Extent) {
    if is_fresh(file) {
        return;
    }
    let start = extent.offset - extent.offset % FOLIO;
    let len = NonZeroU64::new(extent.end().next_multiple_of(FOLIO) - start);
    // What the kernel read ahead would be dropped unused.
    let _ = fadvise(file, 0, None, Advice::Random);
    for attempt in 0..TRIES {
        let _ = fadvise(file, start, len, Advice::DontNeed);
        // It skips the pages that another thread is still reading, perhaps from before a change.
        if descriptor::cached_pages(file, extent).is_none_or(|pages| pages == 0) {
            break;
        }
        std::thread::sleep(FIRST_PAUSE * (1 << attempt));
    }
}
