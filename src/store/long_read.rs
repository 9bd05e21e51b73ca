//! Keeps a long read of a slow home together on its way to the disks.
//!
//! A kernel cuts a long call into requests, and may send each only when the last has returned. The
//! disks then idle between them, or serve another reader and seek back. So the read is cut here, and
//! its parts are all under way at once, issued in order.

use std::time::Duration;

use crossbeam::channel::bounded;

use super::backend::{Backend, Dispatch, Moved};
use super::io_pool;
use crate::error::Result;
use crate::span::{Piece, reach};

/// The longest request of FUSE and NFS, and the usual one of Lustre and of block devices.
pub const LONGEST_REQUEST: u64 = 1 << 20;
const MOST_UNDER_WAY: usize = 32;
/// Enough for a thread that has begun its call to reach the file system's queue.
const HEAD_START: Duration = Duration::from_micros(80);

pub(super) const PAGE: usize = 4096;

/// `buffer`, without the up to `PAGE` bytes before its first whole page.
pub(super) fn page_aligned(buffer: &mut [u8]) -> &mut [u8] {
    let skip = buffer.as_ptr().align_offset(PAGE);
    &mut buffer[skip..]
}

/// Cuts `run` into parts of `LONGEST_REQUEST` bytes of memory's pages, but for the last.
fn parts<'a>(run: &[Piece<'a>]) -> Vec<Vec<Piece<'a>>> {
    let start = reach(run).offset;
    // A buffer that does not start on a page takes one page more.
    let is_aligned = run[0].span.iovec().iov_base.addr().is_multiple_of(PAGE);
    let size = if is_aligned { LONGEST_REQUEST } else { LONGEST_REQUEST - PAGE as u64 };
    let mut parts: Vec<Vec<Piece<'a>>> = Vec::new();
    for piece in run {
        for part in (Piece { offset: piece.offset - start, ..*piece }).cut(size) {
            parts.resize_with((part.offset / size) as usize + 1, Vec::new);
            parts[(part.offset / size) as usize]
                .push(Piece { offset: part.offset + start, ..part });
        }
    }
    parts
}

/// Fills `run`, which is unbroken in the file.
pub(super) fn read(file: &(impl Backend + Sync), run: &[Piece<'_>]) -> Result<Moved> {
    let (parts, mut end) = (parts(run), reach(run).offset);
    for some in parts.chunks(MOST_UNDER_WAY) {
        let (last, others) = some.split_last().expect("a chunk is not empty");
        let outcomes = io_pool::scope(|scope| {
            let start = |part| {
                let (begun, has_begun) = bounded::<()>(0);
                let task = scope.start(move || {
                    drop(begun);
                    file.read(part, Dispatch::InTurn)
                });
                // A process that can have no more threads reads the parts itself, further down.
                let _ = has_begun.recv_timeout(Duration::from_millis(20));
                std::thread::sleep(HEAD_START);
                task
            };
            let tasks: Vec<_> = others.iter().map(Vec::as_slice).map(start).collect();
            let last = file.read(last, Dispatch::InTurn);
            tasks.into_iter().map(io_pool::Task::finish).chain([last]).collect::<Result<Vec<_>>>()
        })?;
        for (part, moved) in some.iter().zip(outcomes) {
            end = if moved.end > part[0].offset { moved.end } else { end };
        }
    }
    Ok(Moved { end, on_flash: 0 })
}
