//! What the kind of a file system says about its speed, before any request has been timed.

use std::fs::File;
use std::sync::{Mutex, PoisonError};

use super::meter::Pace;

/// A first guess at the pace of `file`, which is on `device` if that is known. Asking a file server
/// takes a round trip, so the answer is kept for the last device.
pub(super) fn pace_of(file: &File, device: Option<u64>) -> Pace {
    const RAMFS_MAGIC: i64 = 0x8584_58f6;
    static LAST: Mutex<Option<(u64, Pace)>> = Mutex::new(None);
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, pace)) = last.filter(|&(known, _)| Some(known) == device) {
        return pace;
    }
    let pace = match rustix::fs::fstatfs(file).map(|statistics| statistics.f_type) {
        Ok(libc::TMPFS_MAGIC | RAMFS_MAGIC) => Pace::AlwaysFast,
        Ok(
            libc::EXT4_SUPER_MAGIC
            | libc::XFS_SUPER_MAGIC
            | libc::BTRFS_SUPER_MAGIC
            | libc::OVERLAYFS_SUPER_MAGIC,
        ) => Pace::LikelyFast,
        _ => Pace::LikelySlow,
    };
    *last = device.map(|device| (device, pace)).or(*last);
    pace
}
