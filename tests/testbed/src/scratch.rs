//! Temporary directories, in memory where there is room.

use std::{fs::Permissions, io, os::unix::fs::PermissionsExt, path::Path};

use tempfile::TempDir;

const SHARED_MEMORY: &str = "/dev/shm";

/// A private directory on tmpfs, if that has `room` bytes free. A container's often has not.
pub fn in_memory(room: u64) -> Option<TempDir> {
    let space = rustix::fs::statvfs(SHARED_MEMORY).ok()?;
    if space.f_bavail.saturating_mul(space.f_frsize) < room {
        return None;
    }
    under(Path::new(SHARED_MEMORY)).ok()
}

/// A private directory on tmpfs if that has `room` bytes free, else among the temporary files.
pub fn anywhere(room: u64) -> io::Result<TempDir> {
    in_memory(room).map_or_else(|| under(&std::env::temp_dir()), Ok)
}

/// A private directory in `parent`.
pub fn under(parent: &Path) -> io::Result<TempDir> {
    tempfile::Builder::new()
        .prefix("slacache-testbed-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(parent)
}
