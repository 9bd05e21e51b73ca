//! One mapped range of an arena's file, and control over its pages.
//!
//! Pages are the main cost of a buffer: a fault for each takes many times longer than the copy
//! into it. The calls here do that work in bulk. None is needed for correctness, so where the
//! kernel refuses one, nothing is lost but time.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::ptr::{NonNull, null_mut};
use std::sync::{Arc, Weak};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

use crate::span::Span;

pub struct Region {
    start: NonNull<u8>,
    len: usize,
    file: Weak<File>,
    offset: u64,
}

// SAFETY: a region is only an address range; the types around it govern access.
unsafe impl Send for Region {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region {}

impl Region {
    pub fn map(file: &Arc<File>, offset: u64, len: usize) -> std::io::Result<Region> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choosing.
        let start = unsafe { mmap(null_mut(), len, access, MapFlags::SHARED, &**file, offset) }?;
        let file = Arc::downgrade(file);
        Ok(Region { start: NonNull::new(start.cast()).expect("mmap succeeded"), len, file, offset })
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
        let Some(file) = self.file.upgrade() else { return };
        for start in range.clone().step_by(ZEROS.len()) {
            let zeros = &ZEROS[..ZEROS.len().min(range.end - start)];
            let _ = file.write_all_at(zeros, self.offset + start as u64);
        }
    }

    /// Frees the whole pages of a range that nobody is using.
    pub fn free(&self, range: Range<usize>) {
        let page = rustix::param::page_size();
        let range = range.start.next_multiple_of(page)..range.end - range.end % page;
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
        // SAFETY: every borrow of the range has ended.
        let _ = unsafe { munmap(self.start().cast(), self.len) };
    }
}
