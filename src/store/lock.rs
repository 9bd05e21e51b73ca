//! Byte-range locks that belong to an open file, not to the process. Two opens in one process
//! exclude each other, closing some other descriptor releases nothing, and a crash releases all.

use std::fs::File;
use std::io::{Error, ErrorKind, Result};
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::extent::Extent;

#[derive(Clone, Copy)]
pub enum Kind {
    Shared = libc::F_RDLCK as isize,
    Exclusive = libc::F_WRLCK as isize,
    Released = libc::F_UNLCK as isize,
}

fn control(file: &File, command: i32, extent: Extent, kind: Kind) -> Result<libc::flock> {
    let mut lock = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: extent.offset as _,
        l_len: extent.len as _,
        l_pid: 0,
    };
    // SAFETY: each of the three lock commands takes a pointer to a `flock`.
    while unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } != 0 {
        let error = Error::last_os_error();
        if error.kind() != ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(lock)
}

/// Waits for the lock.
pub fn set(file: &File, extent: Extent, kind: Kind) -> Result<()> {
    match kind {
        // Once it has had to wait, GlusterFS withholds it for as long as another shared one overlaps it.
        Kind::Shared => set_by_trying(file, extent, kind),
        _ => control(file, libc::F_OFD_SETLKW, extent, kind).map(drop),
    }
}

/// Waits for the lock here, and not in the file system's queue.
pub fn set_by_trying(file: &File, extent: Extent, kind: Kind) -> Result<()> {
    let mut pauses = Pauses::default();
    while !try_set(file, extent, kind)? {
        pauses.sleep();
    }
    Ok(())
}

/// Returns whether the lock was free.
pub fn try_set(file: &File, extent: Extent, kind: Kind) -> Result<bool> {
    match control(file, libc::F_OFD_SETLK, extent, kind) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Ok(false)
        }
        outcome => outcome.map(|_| true),
    }
}

/// The pauses between tries at a lock. Each is twice the last, up to a limit.
pub struct Pauses(Duration);

impl Default for Pauses {
    fn default() -> Pauses {
        Pauses(Duration::from_micros(100))
    }
}

impl Pauses {
    pub fn sleep(&mut self) {
        std::thread::sleep(self.0);
        self.0 = (2 * self.0).min(Duration::from_millis(5));
    }
}

/// The start of a lock that another open file holds in `extent`, if there is one.
pub fn holder(file: &File, extent: Extent) -> Result<Option<u64>> {
    let lock = control(file, libc::F_OFD_GETLK, extent, Kind::Exclusive)?;
    Ok((lock.l_type != Kind::Released as i16).then_some(lock.l_start as u64))
}

pub fn is_taken(file: &File, extent: Extent) -> Result<bool> {
    Ok(holder(file, extent)?.is_some())
}

/// One bit for each descriptor that is a [`LockFile`]. A forked child can take no mutex.
static LOCK_FILES: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; _];

extern "C" fn close_lock_files() {
    for (index, word) in LOCK_FILES.iter().enumerate().filter(|(_, word)| word.load(SeqCst) != 0) {
        let bits = word.swap(0, SeqCst);
        for bit in (0..64).filter(|bit| bits >> bit & 1 == 1) {
            // SAFETY: this is a new child, where the descriptor's owner never runs again.
            unsafe { libc::close(index as i32 * 64 + bit) };
        }
    }
}

/// A file that is open only to be locked. A forked child does not inherit it, or one that
/// outlived a crashed job would keep the job's locks.
pub struct LockFile(File);

impl LockFile {
    pub fn new(file: File) -> LockFile {
        static HOOK: Once = Once::new();
        // SAFETY: the handler only closes descriptors, and the library is never unloaded.
        HOOK.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(close_lock_files)) });
        let file = LockFile(file);
        if let Some((word, bit)) = file.place() {
            word.fetch_or(bit, SeqCst);
        }
        file
    }

    fn place(&self) -> Option<(&'static AtomicU64, u64)> {
        let descriptor = self.0.as_raw_fd() as usize;
        Some((LOCK_FILES.get(descriptor / 64)?, 1 << (descriptor % 64)))
    }
}

impl Deref for LockFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        if let Some((word, bit)) = self.place() {
            word.fetch_and(!bit, SeqCst);
        }
    }
}

/// A lock that is released when dropped.
pub struct Held<'a> {
    file: &'a File,
    extent: Extent,
}

pub fn hold(file: &File, extent: Extent, kind: Kind) -> Result<Held<'_>> {
    set(file, extent, kind).map(|()| Held { file, extent })
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // Closing the file releases it in any case.
        let _ = set(self.file, self.extent, Kind::Released);
    }
}
