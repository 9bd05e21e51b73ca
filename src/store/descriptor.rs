//! What the home file and a placed file's parts both do with a descriptor.

use std::fs::File;
use std::io::Result;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, SeekFrom};
use rustix::io::{Errno, retry_on_intr};

/// A name that leads to the open `file` itself. The name that it was opened by may not.
pub fn alias(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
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
