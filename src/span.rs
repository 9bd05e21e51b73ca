//! Memory that is not Rust's alone: the program's buffers, and memory shared on a node.
//!
//! Other processes may write next to, or even into, these bytes at any time, so they are
//! never borrowed as slices. They are only copied, or handed to the kernel.

use std::marker::PhantomData;

use crate::extent::Extent;

/// A run of bytes that stays valid for `'a`.
#[derive(Clone, Copy, Debug)]
pub struct Span<'a> {
    start: *mut u8,
    len: usize,
    lifetime: PhantomData<&'a ()>,
}

// SAFETY: a span only permits copies of plain bytes, and is valid on any thread for `'a`.
unsafe impl Send for Span<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Span<'_> {}

impl<'a> Span<'a> {
    /// # Safety
    /// The bytes must be readable for `'a`, and writable too if the span is ever written.
    pub unsafe fn from_raw(start: *mut u8, len: usize) -> Span<'a> {
        Span { start, len, lifetime: PhantomData }
    }

    pub fn new(bytes: &'a mut [u8]) -> Span<'a> {
        // SAFETY: the exclusive borrow lasts for `'a`.
        unsafe { Span::from_raw(bytes.as_mut_ptr(), bytes.len()) }
    }

    pub fn len(self) -> usize {
        self.len
    }

    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn slice(self, skip: usize, len: usize) -> Span<'a> {
        assert!(skip <= self.len && len <= self.len - skip);
        Span { start: self.start.wrapping_add(skip), len, lifetime: PhantomData }
    }

    #[inline]
    pub fn copy_from(self, source: Span<'_>) {
        assert_eq!(self.len, source.len);
        // SAFETY: both spans are valid for `len` bytes, and `copy` allows overlap.
        unsafe { std::ptr::copy(source.start, self.start, self.len) }
    }

    pub fn copy_from_slice(self, source: &[u8]) {
        // SAFETY: the span over `source` is only read, and only during the borrow.
        self.copy_from(unsafe { Span::from_raw(source.as_ptr().cast_mut(), source.len()) });
    }

    /// Asks the CPU for the first of these bytes. Its own guess starts too late for short rows.
    #[inline]
    fn prefetch(self) {
        #[cfg(target_arch = "x86_64")]
        for skip in (0..self.len.min(1024)).step_by(64) {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: a prefetch has no effect that a program can see.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(self.start.wrapping_add(skip).cast()) }
        }
    }

    pub fn zero(self) {
        // SAFETY: the span is valid for `len` bytes.
        unsafe { self.start.write_bytes(0, self.len) }
    }

    /// The CRC-32 of the bytes, which nobody may be writing.
    pub fn checksum(self, seed: u32) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(seed);
        // SAFETY: the span is valid for `len` bytes, and the borrow ends with this call.
        hasher.update(unsafe { std::slice::from_raw_parts(self.start, self.len) });
        hasher.finalize()
    }

    pub fn iovec(self) -> libc::iovec {
        libc::iovec { iov_base: self.start.cast(), iov_len: self.len }
    }
}

/// Bytes in memory, and where they belong in a file.
#[derive(Clone, Copy, Debug)]
pub struct Piece<'a> {
    pub offset: u64,
    pub span: Span<'a>,
}

impl<'a> Piece<'a> {
    pub fn new(offset: u64, bytes: &'a mut [u8]) -> Piece<'a> {
        Piece { offset, span: Span::new(bytes) }
    }

    pub fn bytes(self) -> u64 {
        self.span.len as u64
    }

    pub fn end(self) -> u64 {
        self.offset + self.bytes()
    }

    pub fn extent(self) -> Extent {
        Extent::new(self.offset, self.bytes())
    }

    /// The part of this piece at `extent`, which must lie inside it.
    #[inline]
    pub fn part(self, extent: Extent) -> Piece<'a> {
        let span = self.span.slice((extent.offset - self.offset) as usize, extent.len as usize);
        Piece { offset: extent.offset, span }
    }

    /// Cuts the piece wherever its offset reaches a multiple of `unit`.
    pub fn cut(self, unit: u64) -> impl Iterator<Item = Piece<'a>> {
        let mut at = self.offset;
        std::iter::from_fn(move || {
            let part = Extent::between(at, self.end().min(at - at % unit + unit));
            at = part.end();
            (!part.is_empty()).then(|| self.part(part))
        })
    }
}

/// Makes each copy, given as its target and its source.
pub fn copy_all(copies: &[[Span<'_>; 2]]) {
    const AHEAD: usize = 4;
    for (index, &[target, source]) in copies.iter().enumerate() {
        if let Some([target, source]) = copies.get(index + AHEAD) {
            source.prefetch();
            target.prefetch();
        }
        target.copy_from(source);
    }
}

pub fn total_bytes(pieces: &[Piece<'_>]) -> u64 {
    pieces.iter().map(|piece| piece.bytes()).sum()
}

/// Splits `pieces` into runs that are each unbroken in the file.
pub fn runs<'p, 'a>(pieces: &'p [Piece<'a>]) -> impl Iterator<Item = &'p [Piece<'a>]> {
    pieces.chunk_by(|before, after| before.end() == after.offset)
}

/// From the start of the first of `pieces` to the end of the last.
pub fn reach(pieces: &[Piece<'_>]) -> Extent {
    match (pieces.first(), pieces.last()) {
        (Some(first), Some(last)) => Extent::between(first.offset, last.end()),
        _ => Extent::default(),
    }
}

/// Lays `extents` end to end in `buffer`.
pub fn packed<'a>(extents: impl IntoIterator<Item = Extent>, buffer: Span<'a>) -> Vec<Piece<'a>> {
    let mut used = 0;
    let place = |extent: Extent| {
        let span = buffer.slice(used, extent.len as usize);
        used += span.len();
        Piece { offset: extent.offset, span }
    };
    extents.into_iter().map(place).collect()
}
