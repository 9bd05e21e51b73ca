//! Works with the kernel's cache of the home file, where there is one.

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytemuck::Zeroable;

use super::{Home, descriptor};
use crate::extent::Extent;

/// Write-back is begun this much at a time. A full queue at the device can hold up each step.
const WRITE_BACK_STEP: u64 = 4 << 20;

/// The part of the file that a node may have dirty pages in. It is advice, so races do no harm.
#[derive(Zeroable)]
pub(super) struct DirtyRange {
    /// The distance of its start from the limit, so that zeros are an empty range.
    before_limit: AtomicU64,
    end: AtomicU64,
}

impl Home {
    /// Notes a write, and returns whether it is the first since all earlier ones were begun.
    #[inline]
    pub fn note_dirty(&self, extent: Extent) -> bool {
        let DirtyRange { before_limit, end } = &*self.dirty;
        let known_end = end.load(SeqCst);
        if before_limit.load(SeqCst) < Extent::LIMIT - extent.offset {
            before_limit.fetch_max(Extent::LIMIT - extent.offset, SeqCst);
        }
        known_end < extent.end() && end.fetch_max(extent.end(), SeqCst) == 0
    }

    pub fn has_dirty_pages(&self) -> bool {
        self.dirty.end.load(SeqCst) > 0
    }

    /// Has the kernel begin to write the next dirty pages to the disks. Left to itself it waits for
    /// half a minute or for the next sync, however long the program computes.
    pub fn begin_write_back(&self) {
        let DirtyRange { before_limit, end } = &*self.dirty;
        let start = Extent::LIMIT - before_limit.load(SeqCst);
        let step = Extent::between(start, end.load(SeqCst).min(start + WRITE_BACK_STEP));
        if step.len == WRITE_BACK_STEP {
            before_limit.store(Extent::LIMIT - step.end(), SeqCst);
        } else {
            self.forget_dirty_pages();
        }
        if let Some(file) = self.if_open().filter(|_| !step.is_empty()) {
            let (offset, len) = (step.offset as _, step.len as _);
            // SAFETY: a plain call on an open descriptor. The next sync reports any failure.
            unsafe {
                libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE)
            };
        }
    }

    pub(super) fn forget_dirty_pages(&self) {
        self.dirty.end.store(0, SeqCst);
        self.dirty.before_limit.store(0, SeqCst);
    }

    /// Whether the page cache has all of `extent`. Before Linux 6.5 it cannot be asked.
    pub fn is_in_page_cache(&self, extent: Extent) -> bool {
        let file = self.if_open().filter(|_| self.has_page_cache() && !extent.is_empty());
        let pages = file.and_then(|file| descriptor::cached_pages(file, extent));
        pages.is_some_and(|pages| pages * rustix::param::page_size() as u64 >= extent.len)
    }
}
