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

    /// Copies whole cache lines straight to memory, so that they need not be read first. Other
    /// threads may see them late, until a store fence.
    #[cfg(target_arch = "x86_64")]
    #[inline]
    fn stream_from(self, source: Span<'_>) {
        use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_stream_si128};
        const LINE: usize = 64;
        assert_eq!(self.len, source.len);
        let head = self.start.align_offset(LINE).min(self.len);
        let tail = self.len - (self.len - head) % LINE;
        self.slice(0, head).copy_from(source.slice(0, head));
        for line in (head..tail).step_by(LINE) {
            for at in (0..LINE).step_by(size_of::<__m128i>()).map(|skip| line + skip) {
                // SAFETY: both spans hold these 16 bytes, and the target's are aligned.
                unsafe {
                    let bytes = _mm_loadu_si128(source.start.add(at).cast());
                    _mm_stream_si128(self.start.add(at).cast(), bytes);
                }
            }
        }
        self.slice(tail, self.len - tail).copy_from(source.slice(tail, self.len - tail));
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

/// [`copy_all`] or [`stream_all`].
pub type Copier = fn(&[[Span<'_>; 2]]);

/// How many copies ahead the CPU is asked for bytes.
const AHEAD: usize = 4;

/// Makes each copy, given as its target and its source.
pub fn copy_all(copies: &[[Span<'_>; 2]]) {
    for (index, &[target, source]) in copies.iter().enumerate() {
        if let Some([target, source]) = copies.get(index + AHEAD) {
            source.prefetch();
            target.prefetch();
        }
        target.copy_from(source);
    }
}

/// Likewise, for targets that overlap no source and are too large to stay in the CPU's cache.
#[cfg(target_arch = "x86_64")]
pub fn stream_all(copies: &[[Span<'_>; 2]]) {
    /// Shorter copies have too many partial lines to gain.
    const SHORTEST: usize = 512;
    if copies.iter().map(|[target, _]| target.len).sum::<usize>() < SHORTEST * copies.len() {
        return copy_all(copies);
    }
    for (index, &[target, source]) in copies.iter().enumerate() {
        if let Some([_, source]) = copies.get(index + AHEAD) {
            source.prefetch();
        }
        target.stream_from(source);
    }
    // SAFETY: every x86-64 processor has this instruction.
    unsafe { std::arch::x86_64::_mm_sfence() }
}

#[cfg(not(target_arch = "x86_64"))]
pub use copy_all as stream_all;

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streaming_changes_its_target_alone_at_any_alignment() {
        let mut source: Vec<u8> = (0..2000).map(|at| (at % 251 + 1) as u8).collect();
        for (skip, len) in (0..64).flat_map(|skip| [0, 1, 63, 64, 65, 700].map(|len| (skip, len))) {
            // The long copy keeps a short one from being made in the ordinary way.
            let (mut target, mut long) = (vec![0; 800], vec![0; 2000]);
            let from = Span::new(&mut source);
            stream_all(&[
                [Span::new(&mut target).slice(skip, len), from.slice(3, len)],
                [Span::new(&mut long), from],
            ]);
            let mut expected = vec![0; 800];
            expected[skip..skip + len].copy_from_slice(&source[3..3 + len]);
            assert_eq!((target, &long), (expected, &source), "{len} bytes at {skip}");
        }
    }
}
