//! Ways to a file that do not depend on the current directory.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, open};

use crate::error::{Context, Result};

pub(super) fn directory_of(path: &Path) -> Result<OwnedFd> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    open(parent.unwrap_or(Path::new(".")), flags, Mode::empty())
        .context("open the directory of", path)
}

/// An absolute path for a relative name whose own is too long for a system call. It leads through
/// a descriptor of the directory, and so holds in this process for as long as this value lives.
pub struct ShortPath {
    pub path: PathBuf,
    _directory: OwnedFd,
}

impl ShortPath {
    /// `None` if `name` needs none, or is so wrong that the open will say why.
    pub fn of(name: &Path) -> Option<ShortPath> {
        let fits = |path: &Path| path.as_os_str().len() < libc::PATH_MAX as usize;
        if !fits(name) || std::path::absolute(name).is_ok_and(|absolute| fits(&absolute)) {
            return None;
        }
        let directory = directory_of(name).ok()?;
        let alias = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
        Some(ShortPath { path: alias.join(name.file_name()?), _directory: directory })
    }
}
