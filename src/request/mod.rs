//! A request as the program made it: which bytes of the file, and where they are in memory.

mod pieces;
mod strided;
mod tiling;

pub use pieces::{Pieces, TooLarge};
pub use strided::{Cursor, Strided};
pub use tiling::{Order, Tiling};

use std::marker::PhantomData;

use crate::extent::{BlockSize, Extent};
use crate::span::{Piece, Span};

/// A place in the file paired, byte for byte, with a place in the program's memory. The bytes are
/// in ascending order in the file, and in any order in memory.
pub struct Request<'a> {
    pub file: Strided,
    /// Offsets here are addresses.
    memory: Strided,
    lifetime: PhantomData<&'a mut [u8]>,
}

impl<'a> Request<'a> {
    /// # Safety
    /// Every address in `memory` must be readable for `'a`, and writable if this is a read.
    pub unsafe fn from_raw(file: Strided, memory: Strided) -> Request<'a> {
        assert_eq!(file.len(), memory.len());
        Request { file, memory, lifetime: PhantomData }
    }

    pub fn new(file: Strided, buffer: &'a mut [u8]) -> Request<'a> {
        let address = buffer.as_mut_ptr().expose_provenance() as u64;
        let memory = Strided::contiguous(Extent::new(address, buffer.len() as u64));
        // SAFETY: the exclusive borrow covers all of `memory` for `'a`.
        unsafe { Request::from_raw(file, memory) }
    }

    /// The whole request, if it is unbroken both in the file and in memory.
    pub fn single_piece(&self) -> Option<Piece<'_>> {
        let (file, memory) = (self.file.as_extent()?, self.memory.as_extent()?);
        Some(piece(file.offset, memory))
    }

    /// Whether the pieces are, on average, at least `bytes` long.
    pub fn is_coarse(&self, bytes: u64) -> bool {
        self.file.mean_piece().min(self.memory.mean_piece()) >= bytes
    }

    /// Drops the bytes after the first `len`.
    pub fn truncate(&mut self, len: u64) {
        self.file.truncate(len);
        self.memory.truncate(len);
    }

    pub fn walk(&self) -> Walk<'_> {
        Walk {
            file: self.file.cursor(),
            memory: self.memory.cursor(),
            total_bytes: self.file.len(),
        }
    }
}

/// `memory` must come from a `Request` that outlives `'a`.
fn piece<'a>(offset: u64, memory: Extent) -> Piece<'a> {
    let start = std::ptr::with_exposed_provenance_mut(memory.offset as usize);
    // SAFETY: the request's constructor vouches for these addresses.
    Piece { offset, span: unsafe { Span::from_raw(start, memory.len as usize) } }
}

/// Hands out a request's pieces in order, a bounded number at a time.
#[derive(Clone)]
pub struct Walk<'a> {
    file: Cursor<'a>,
    memory: Cursor<'a>,
    total_bytes: u64,
}

impl<'a> Walk<'a> {
    /// Bounds the memory that one batch takes, however fine the request.
    const BATCH_PIECES: usize = 2048;
    /// Each such batch costs at least one system call.
    const WHOLE_PIECES: usize = 1 << 15;

    /// The whole request's.
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    pub fn bytes_left(&self) -> u64 {
        self.file.bytes_left()
    }

    /// Where the next piece starts.
    pub fn next_offset(&self) -> Option<u64> {
        self.file.peek().map(|extent| extent.offset)
    }

    /// The rest of the request's place in the file.
    pub fn file(&self) -> Cursor<'a> {
        self.file.clone()
    }

    /// Gives up the rest of the request.
    pub fn abandon(&mut self) {
        self.file.abandon();
    }

    /// The next piece, of at most `most` bytes.
    #[inline]
    pub fn take(&mut self, most: u64) -> Option<Piece<'a>> {
        let (file, memory) = (self.file.peek()?, self.memory.peek()?);
        let len = file.len.min(memory.len).min(most);
        self.file.advance(len);
        self.memory.advance(len);
        Some(piece(file.offset, Extent::new(memory.offset, len)))
    }

    /// Refills `batch` with the next pieces before offset `limit`, none of which crosses a
    /// block boundary. Returns whether there were any.
    pub fn refill(&mut self, batch: &mut Vec<Piece<'a>>, limit: u64, block: BlockSize) -> bool {
        batch.clear();
        while batch.len() < Walk::BATCH_PIECES
            && let Some(offset) = self.next_offset().filter(|&offset| offset < limit)
        {
            let rest_of_block = block.bytes() - block.within(offset) as u64;
            batch.extend(self.take(rest_of_block.min(limit - offset)));
        }
        !batch.is_empty()
    }

    /// The same, with no cuts at blocks.
    pub fn refill_whole(&mut self, batch: &mut Vec<Piece<'a>>, limit: u64) -> bool {
        batch.clear();
        while batch.len() < Walk::WHOLE_PIECES
            && let Some(offset) = self.next_offset().filter(|&offset| offset < limit)
        {
            batch.extend(self.take(limit - offset));
        }
        !batch.is_empty()
    }
}
