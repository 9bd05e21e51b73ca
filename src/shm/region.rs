//! One mapped range of an arena, and control over its pages.
//!
//! Pages are the main cost of a buffer: a fault for each takes many times longer than the copy
//! into it. The calls here do that work in bulk. None is needed for correctness, so where the
//! kernel refuses one, nothing is lost but time.

use std::ffi::c_void;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::ptr::{NonNull, null_mut};
use std::sync::{Arc, Weak};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};

use crate::limits::file_size::largest_file;
use crate::span::Span;

pub const HUGE_PAGE: usize = 2 << 20;

pub struct Region {
    start: NonNull<u8>,
    len: usize,
    file: Weak<File>,
    offset: u64,
    /// The mapping that this is a part of, if it has none of its own.
    whole: Option<Arc<Region>>,
}

// SAFETY: a region is only an address range; the types around it govern access.
unsafe impl Send for Region {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region {}

/// Reserves addresses for `len` bytes, from the start of a huge page.
fn aligned_room(len: usize) -> std::io::Result<*mut c_void> {
    // SAFETY: a new mapping, of which only the two ends are given back.
    unsafe {
        let room =
            mmap_anonymous(null_mut(), len + HUGE_PAGE, ProtFlags::empty(), MapFlags::PRIVATE)?;
        let skip = room.addr().next_multiple_of(HUGE_PAGE) - room.addr();
        if skip > 0 {
            munmap(room, skip)?;
        }
        munmap(room.byte_add(skip + len), HUGE_PAGE - skip)?;
        Ok(room.byte_add(skip))
    }
}

/// Frees the pages of a range that nobody is using.
pub fn punch_hole(file: &File, range: Range<u64>) {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    let _ = fallocate(file, flags, range.start, range.end - range.start);
}

impl Region {
    pub fn map(file: &Arc<File>, offset: u64, len: usize) -> std::io::Result<Region> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let (at, flags) = match offset.is_multiple_of(HUGE_PAGE as u64) && len > HUGE_PAGE {
            true => (aligned_room(len)?, MapFlags::SHARED | MapFlags::FIXED),
            false => (null_mut(), MapFlags::SHARED),
        };
        // SAFETY: a new mapping, in our own room or at an address of the kernel's choosing.
        let start = unsafe { mmap(at, len, access, flags, &**file, offset) }?;
        let start = NonNull::new(start.cast()).expect("mmap succeeded");
        Ok(Region { start, len, file: Arc::downgrade(file), offset, whole: None })
    }

    /// # Safety
    /// The range must be a whole shared mapping, readable and writable, that nothing else unmaps.
    pub unsafe fn adopt(start: *mut u8, len: usize) -> Region {
        let start = NonNull::new(start).expect("a mapping");
        Region { start, len, file: Weak::new(), offset: 0, whole: None }
    }

    pub fn part(self: &Arc<Region>, at: usize, len: usize) -> Region {
        let start = self.span().slice(at, len).iovec().iov_base;
        let (start, offset) =
            (NonNull::new(start.cast()).expect("a mapping"), self.offset + at as u64);
        Region { start, len, file: self.file.clone(), offset, whole: Some(self.clone()) }
    }

    /// In the arena.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    #[inline]
    pub fn span(&self) -> Span<'_> {
        // SAFETY: the range stays mapped, readable and writable, until `self` is dropped.
        unsafe { Span::from_raw(self.start(), self.len) }
    }

    /// Gives pages to a range that nobody has used yet.
    pub fn allocate(&self, range: Range<usize>) {
        static ZEROS: [u8; 64 << 10] = [0; _];
        // `ulimit -f` counts for a write even inside the file.
        let is_allowed = |_: &_| self.offset + range.end as u64 <= largest_file();
        let Some(file) = self.file.upgrade().filter(is_allowed) else { return };
        for start in range.clone().step_by(ZEROS.len()) {
            let zeros = &ZEROS[..ZEROS.len().min(range.end - start)];
            let _ = file.write_all_at(zeros, self.offset + start as u64);
        }
    }

    /// Gives one huge page to the unused range at `start`, and returns whether it could. Every
    /// process then maps it, and the last frees it, in one step instead of 512.
    pub fn allocate_huge(&self, start: usize) -> bool {
        /// From Linux 6.1. It works whatever the machine's default for huge pages is.
        const MADV_COLLAPSE: libc::c_int = 25;
        // The kernel wants one small page to start from.
        self.allocate(start..start + 1);
        let range = self.span().slice(start, HUGE_PAGE).iovec();
        // SAFETY: the range is ours, and keeps its content.
        unsafe { libc::madvise(range.iov_base, range.iov_len, MADV_COLLAPSE) == 0 }
    }

    /// Frees what it has of `range` in the arena: whole pages that nobody is using.
    pub fn free(&self, range: Range<u64>) {
        let within = |at: u64| (at.saturating_sub(self.offset) as usize).min(self.len);
        let range = within(range.start)..within(range.end);
        if !range.is_empty() {
            self.advise(range, Advice::LinuxRemove);
        }
    }

    fn advise(&self, range: Range<usize>, advice: Advice) {
        let range = self.span().slice(range.start, range.len()).iovec();
        // SAFETY: the range is ours, and stays mapped. Only `free` changes what it holds.
        let _ = unsafe { madvise(range.iov_base, range.iov_len, advice) };
    }

    /// Enters a range's pages in this process's page table.
    pub fn enter(&self, range: Range<usize>) {
        self.advise(range, Advice::LinuxPopulateRead);
    }

    /// Takes all pages out of this process's page table.
    pub fn leave(&self) {
        self.advise(0..self.len, Advice::LinuxDontNeed);
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.whole.is_none() {
            // SAFETY: every borrow of the range has ended.
            let _ = unsafe { munmap(self.start().cast(), self.len) };
        }
    }
}
