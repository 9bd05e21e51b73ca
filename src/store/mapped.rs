//! Writes a great many tiny pieces into a local file's page cache, through a mapping.
//!
//! A call for each piece costs many times the copy, and reading and rewriting the gaps between
//! them could undo somebody else's write. A mapping changes only the bytes given.

use std::fs::File;
use std::io::{Error, Result};
use std::ptr::null_mut;

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

use super::vectored::MOST_BUFFERS;
use crate::span::{Piece, Span, packed, reach, runs, total_bytes};

/// The most of the file that is mapped at once.
const WINDOW: u64 = 4 << 20;
/// Mapping a page costs about as much as a call, so each must hold several runs.
const WIDEST_STEP: u64 = 1 << 10;
const FEWEST_RUNS: u64 = 64;

/// Cuts `pieces` into groups, and says of each whether it is worth mapping.
pub fn groups<'p, 'a>(pieces: &'p [Piece<'a>]) -> impl Iterator<Item = (&'p [Piece<'a>], bool)> {
    let together = |a: &Piece<'_>, b: &Piece<'_>| {
        let near = (a.end()..a.end() + 4096).contains(&b.offset);
        a.end() == b.offset || near && a.offset / WINDOW == b.offset / WINDOW
    };
    pieces.chunk_by(together).map(|group| {
        let count = runs(group).count() as u64;
        (group, count >= FEWEST_RUNS && reach(group).len <= count * WIDEST_STEP)
    })
}

/// `file` is open for reading and writing, and already reaches past the sorted `pieces`. After an
/// error, any of them may have been written.
pub fn write(file: &File, pieces: &[Piece<'_>]) -> Result<()> {
    let reach = reach(pieces);
    let first = reach.offset - reach.offset % rustix::param::page_size() as u64;
    let (len, access) = ((reach.end() - first) as usize, ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: a new mapping, at an address of the kernel's choosing.
    let start = unsafe { mmap(null_mut(), len, access, MapFlags::SHARED, file, first) }?;
    // SAFETY: this only saves page faults.
    let _ = unsafe { madvise(start, len, Advice::LinuxPopulateWrite) };
    let target = |piece: &Piece<'_>| libc::iovec {
        iov_base: start.wrapping_byte_add((piece.offset - first) as usize),
        iov_len: piece.span.len(),
    };
    let outcome = pieces.chunks(MOST_BUFFERS).try_for_each(|pieces| {
        let mut buffer = vec![0; total_bytes(pieces) as usize];
        let source = Span::new(&mut buffer);
        let copies = packed(pieces.iter().map(|piece| piece.extent()), source);
        copies.iter().zip(pieces).for_each(|(copy, piece)| copy.span.copy_from(piece.span));
        let (targets, own): (Vec<_>, _) = (pieces.iter().map(target).collect(), std::process::id());
        // The kernel copies, so a full disk or a truncation is an error here and not a SIGBUS.
        // SAFETY: the targets lie in the mapping, and the source is `buffer`.
        let copied = unsafe {
            libc::process_vm_readv(
                own as _,
                targets.as_ptr(),
                targets.len() as _,
                &source.iovec(),
                1,
                0,
            )
        };
        if copied == source.len() as isize { Ok(()) } else { Err(Error::last_os_error()) }
    });
    // SAFETY: nothing refers to the mapping any more.
    let _ = unsafe { munmap(start, len) };
    outcome
}
