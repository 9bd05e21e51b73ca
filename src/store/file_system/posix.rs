//! Any file system that has no file of its own here: local ones, and coherent ones such as CephFS.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode, mknodat};

use super::{Detected, FileSystem};
use crate::extent::Extent;
use crate::store::descriptor;
use crate::store::lock::{self, Kind};

pub(super) const FUSE: u32 = 0x6573_5546;
const CEPH: u32 = 0x00c3_6400;

pub struct Posix;

/// The kernel keeps a FUSE file's locks only if the daemon has not asked for them.
fn is_locked_by_daemon(file: &File) -> bool {
    /// No lock of any other use lies here.
    const BYTE: Extent = Extent::new(Extent::LIMIT - (1 << 23), 1);
    let Ok(_held) = lock::hold(file, BYTE, Kind::Shared) else { return false };
    let state = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
    state.is_ok_and(|state| !state.lines().any(|line| line.starts_with("lock:")))
}

impl FileSystem for Posix {
    fn magic(&self) -> Option<u32> {
        None
    }

    /// While the descriptor that created a file is open, GlusterFS sends that host's other opens
    /// through the page cache, even on a mount that forbids it. They can then miss other hosts' writes.
    fn create_unopened(&self, path: &Path, mode: u32) -> bool {
        Detected::in_directory(path.parent().unwrap_or(path)).is_fuse
            && mknodat(CWD, path, FileType::RegularFile, Mode::from_raw_mode(mode), 0).is_ok()
    }

    fn has_global_locks(&self, file: &File) -> bool {
        match descriptor::file_system(file).map(|found| found.f_type as u32) {
            Ok(FUSE) => is_locked_by_daemon(file),
            magic => magic == Ok(CEPH),
        }
    }
}
