//! `preadv` and `pwritev`, carried on through short transfers and interruptions.

use std::fs::File;
use std::io::{Error, ErrorKind, Result};
use std::os::fd::AsRawFd;

use crate::extent::{Extent, Operation};
use crate::span::{Piece, reach};

/// Linux's limit on the buffers of one call.
pub const MOST_BUFFERS: usize = 1024;

/// Counts the bytes moved in `done`, which starts at zero. Without an error, they fall short only
/// if a call moves nothing.
fn repeat(
    call: Operation,
    file: &File,
    offset: u64,
    mut buffers: &mut [libc::iovec],
    done: &mut u64,
) -> Result<()> {
    while !buffers.is_empty() {
        let count = buffers.len().min(MOST_BUFFERS) as i32;
        let (descriptor, at) = (file.as_raw_fd(), (offset + *done) as libc::off_t);
        // SAFETY: the buffers come from spans that the caller still holds.
        let moved = unsafe {
            match (call, &*buffers) {
                (Operation::Read, [only]) => {
                    libc::pread(descriptor, only.iov_base, only.iov_len, at)
                }
                (Operation::Write, [only]) => {
                    libc::pwrite(descriptor, only.iov_base, only.iov_len, at)
                }
                (Operation::Read, _) => libc::preadv(descriptor, buffers.as_ptr(), count, at),
                (Operation::Write, _) => libc::pwritev(descriptor, buffers.as_ptr(), count, at),
            }
        };
        let mut moved = match usize::try_from(moved).map_err(|_| Error::last_os_error()) {
            Ok(0) => break,
            Ok(moved) => moved,
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        };
        *done += moved as u64;
        while buffers.first().is_some_and(|first| first.iov_len <= moved) {
            moved -= buffers[0].iov_len;
            buffers = &mut buffers[1..];
        }
        if let Some(first) = buffers.first_mut() {
            first.iov_base = first.iov_base.wrapping_byte_add(moved);
            first.iov_len -= moved;
        }
    }
    Ok(())
}

fn transfer(call: Operation, file: &File, run: &[Piece<'_>], done: &mut u64) -> Result<()> {
    if let [only] = run {
        return repeat(call, file, only.offset, &mut [only.span.iovec()], done);
    }
    let mut buffers: Vec<libc::iovec> = Vec::with_capacity(run.len());
    for next in run.iter().map(|piece| piece.span.iovec()) {
        match buffers.last_mut() {
            Some(last) if last.iov_base.wrapping_byte_add(last.iov_len) == next.iov_base => {
                last.iov_len += next.iov_len;
            }
            _ => buffers.push(next),
        }
    }
    repeat(call, file, run.first().map_or(0, |first| first.offset), &mut buffers, done)
}

/// Makes one call for `piece`, and returns whether that moved all of it.
#[inline(always)]
pub fn once(operation: Operation, file: &File, piece: Piece<'_>) -> Result<bool> {
    let (descriptor, at) = (file.as_raw_fd(), piece.offset as libc::off_t);
    let libc::iovec { iov_base, iov_len } = piece.span.iovec();
    // SAFETY: the buffer is a span that the caller still holds.
    let moved = unsafe {
        match operation {
            Operation::Read => libc::pread(descriptor, iov_base, iov_len, at),
            Operation::Write => libc::pwrite(descriptor, iov_base, iov_len, at),
        }
    };
    match usize::try_from(moved).map_err(|_| Error::last_os_error()) {
        Err(error) if error.kind() != ErrorKind::Interrupted => Err(error),
        moved => Ok(moved.is_ok_and(|moved| moved == iov_len)),
    }
}

/// Fills `run`, which is unbroken in the file. Returns the bytes that the file had.
pub fn read(file: &File, run: &[Piece<'_>]) -> Result<u64> {
    let mut done = 0;
    transfer(Operation::Read, file, run, &mut done).map(|()| done)
}

/// As `read`, with zeros past the end of the file.
pub fn read_or_zero(file: &File, run: &[Piece<'_>]) -> Result<u64> {
    let len = read(file, run)?;
    let end = reach(run).offset + len;
    for piece in run.iter().rev().take_while(|piece| piece.end() > end) {
        piece.part(Extent::between(piece.offset.max(end), piece.end())).span.zero();
    }
    Ok(len)
}

/// Writes `run`, which is unbroken in the file. Also returns the bytes from its start that were
/// written, even if it failed.
pub fn write_counting(file: &File, run: &[Piece<'_>]) -> (u64, Result<()>) {
    let mut done = 0;
    let outcome = transfer(Operation::Write, file, run, &mut done);
    let whole = if done < reach(run).len { Err(ErrorKind::WriteZero.into()) } else { Ok(()) };
    (done, outcome.and(whole))
}
