//! What the home file and a placed file's parts both do with a descriptor.

use std::fs::File;
use std::io::Result;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::FallocateFlags;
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
