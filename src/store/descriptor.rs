//! What the home file and a placed file's parts both do with a descriptor.

use std::fs::File;
use std::io::Result;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use libc::statfs as StatFs;
use rustix::fs::{FallocateFlags, OFlags, SeekFrom};
use rustix::io::{Errno, retry_on_intr};
use rustix::path::Arg;

use crate::extent::Extent;

/// A name that leads to the open `file` itself. The name that it was opened by may not.
pub fn alias(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Like `open`, these two go through the C library, where a site's tools can stand in between.
pub fn file_system(file: &File) -> rustix::io::Result<StatFs> {
    // SAFETY: the call fills in the structure.
    asking(|answer| unsafe { libc::fstatfs(file.as_raw_fd(), answer) })
}

pub fn file_system_at(path: &Path) -> rustix::io::Result<StatFs> {
    // SAFETY: the call reads the name, and fills in the structure.
    path.into_with_c_str(|path| asking(|answer| unsafe { libc::statfs(path.as_ptr(), answer) }))
}

fn asking(call: impl Fn(*mut StatFs) -> libc::c_int) -> rustix::io::Result<StatFs> {
    // SAFETY: it has only numbers.
    let mut answer = unsafe { std::mem::zeroed() };
    retry_on_intr(|| checked(call(&raw mut answer))).map(|_| answer)
}

fn checked(outcome: libc::c_int) -> rustix::io::Result<libc::c_int> {
    let errno = || Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO);
    if outcome < 0 { Err(errno()) } else { Ok(outcome) }
}

/// Opens through the C library. Darshan counts only the I/O on descriptors that came from there.
pub fn open(path: &Path, flags: OFlags) -> rustix::io::Result<File> {
    let flags = (flags | OFlags::CLOEXEC).bits() as libc::c_int;
    let opened = path.into_with_c_str(|path| {
        // SAFETY: the call only reads the name.
        retry_on_intr(|| checked(unsafe { libc::open(path.as_ptr(), flags, 0o666) }))
    })?;
    // SAFETY: the descriptor is new, and nothing else holds it.
    Ok(unsafe { File::from_raw_fd(opened) })
}

/// Reports what a network file system only reports at close, and keeps the file open.
pub fn flush(file: &File) -> Result<()> {
    let copy = file.try_clone()?.into_raw_fd();
    // SAFETY: the descriptor was duplicated just now, and nothing else holds it.
    Ok(unsafe { rustix::io::try_close(copy) }?)
}

/// Waits for the writes to `file` that are under way on this host. A `local` file system moves the
/// file's times when a write starts, and holds the inode's lock until it ends. These two calls
/// change nothing, but take that lock: the first needs no writable mount, and the second also
/// waits for direct I/O. A file server moves the times with each piece of a write.
pub fn await_writers(file: &File, local: bool) {
    let _ = rustix::fs::seek(file, SeekFrom::Data(i64::MAX as u64));
    if local {
        let _ = rustix::fs::fremovexattr(file, "user.slacache.absent");
    }
}

/// How many pages of `extent`, which is not empty, the page cache has. Linux tells from version 6.5.
pub fn cached_pages(file: &File, extent: Extent) -> Option<u64> {
    const SYS_CACHESTAT: libc::c_long = 451;
    let (range, mut pages) = ([extent.offset, extent.len], [0u64; 5]);
    // SAFETY: the call takes a range of two numbers, and fills in five counts.
    let outcome = unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &range, &mut pages, 0) };
    (outcome == 0).then_some(pages[0])
}

/// Allocates the first `size` bytes. Nothing else may be writing the file.
pub fn allocate(file: &File, size: u64) -> Result<()> {
    const STEP: u64 = 2 << 20;
    match retry_on_intr(|| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, size)) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {
            let zeros = vec![0; STEP as usize];
            (file.metadata()?.len()..size).step_by(zeros.len()).try_for_each(|offset| {
                file.write_all_at(&zeros[..STEP.min(size - offset) as usize], offset)
            })
        }
        outcome => Ok(outcome?),
    }
}
