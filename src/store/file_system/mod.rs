//! What differs between home file systems. Each has one file here, behind [`FileSystem`].

mod beegfs;
mod detection;
mod gpfs;
mod layout;
mod lustre;
mod mount;
mod nfs;
mod posix;

pub use detection::Detected;
pub use layout::{Component, Contention, Grain, HomeLayout, StripeHints};

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::fs::OFlags;

use crate::error::Result;
use crate::extent::Extent;
use crate::settings::{HomeType, Settings};

/// Creates the file, with these flags besides the usual ones. It fails if the name exists.
pub type Create<'a> = &'a dyn Fn(OFlags) -> Result<File>;

/// Each default is what POSIX leads one to expect.
pub trait FileSystem: Sync {
    /// What `statfs` calls it.
    fn magic(&self) -> Option<u32>;

    /// Makes a new file. Hints that cannot be followed cost only speed.
    fn create(&self, _hints: StripeHints, create: Create<'_>) -> Result<File> {
        create(OFlags::empty())
    }

    /// Makes a new, empty file without opening it, where the descriptor that creates a file would do
    /// harm. After `false`, for whatever reason, the caller creates it in the usual way.
    fn create_unopened(&self, _path: &Path, _mode: u32) -> bool {
        false
    }

    /// How `file` is spread over the servers, if the file system tells.
    fn layout(&self, _file: &File, _metadata: &Metadata) -> Option<HomeLayout> {
        None
    }

    /// Whether other hosts see this one's locks on `file`. In doubt, they do not.
    fn has_global_locks(&self, _file: &File) -> bool {
        false
    }

    /// Whether a host sees another's changes as soon as they are made. If so, the next three calls
    /// have nothing to do.
    fn is_coherent(&self) -> bool {
        true
    }

    /// Has the next `stat` of `file`, and the next read of `extent`, get what the server has now.
    fn revalidate(&self, _file: &File, _extent: Extent) {}

    /// Calls `write` once, which changes `runs` of `file`. The server has them on return.
    fn write_through(
        &self,
        _file: &File,
        _runs: &mut dyn Iterator<Item = Extent>,
        write: &mut dyn FnMut(),
    ) {
        write();
    }

    /// Has the next look-up of `path` get the server's answer.
    fn revalidate_name(&self, _path: &Path) {}
}

impl dyn FileSystem + '_ {
    /// As `write_through`, for a `write` that has an outcome.
    pub fn writing<T>(
        &self,
        file: &File,
        runs: impl IntoIterator<Item = Extent>,
        write: impl FnOnce() -> T,
    ) -> T {
        let (mut write, mut outcome) = (Some(write), None);
        self.write_through(file, &mut runs.into_iter(), &mut || {
            outcome = write.take().map(|it| it())
        });
        outcome.expect("it is called once")
    }

    /// What the server says of `file` now.
    pub fn metadata(&self, file: &File) -> std::io::Result<Metadata> {
        self.revalidate(file, Extent::default());
        file.metadata()
    }
}

/// Whether the user has called a home NFS in this process. Markers, flash and parts are found by
/// their paths, by calls that have no settings, and treating them as NFS too only costs time.
static IS_NFS_DECLARED: AtomicBool = AtomicBool::new(false);

/// For whoever has read the settings, before it looks at any file.
pub fn declare(settings: &Settings) {
    IS_NFS_DECLARED.fetch_or(settings.home_type == Some(HomeType::Nfs), SeqCst);
}

pub(super) fn declared() -> Option<HomeType> {
    IS_NFS_DECLARED.load(SeqCst).then_some(HomeType::Nfs)
}

/// The file system that has, or would have, the name `path`.
pub(super) fn holding(path: &Path) -> &'static dyn FileSystem {
    let detected = || Detected::in_directory(path.parent().unwrap_or(path)).home_type;
    of(declared().unwrap_or_else(detected))
}

/// `lstat`, as the server answers it now.
pub(super) fn look_up(path: &Path) -> std::io::Result<Metadata> {
    holding(path).revalidate_name(path);
    path.symlink_metadata()
}

pub(super) fn exists(path: &Path) -> bool {
    look_up(path).is_ok()
}

pub fn of(home_type: HomeType) -> &'static dyn FileSystem {
    match home_type {
        HomeType::Posix => &posix::Posix,
        HomeType::Lustre => &lustre::Lustre,
        HomeType::Gpfs => &gpfs::Gpfs,
        HomeType::Beegfs => &beegfs::Beegfs,
        HomeType::Nfs => &nfs::Nfs,
    }
}

/// Whether the server has the open `file` under the name `path`.
pub(super) fn is_name_of(path: &Path, file: &File) -> bool {
    is_same_inode(look_up(path), file)
}

/// Whether a look-up has `found` the open `file`.
pub(super) fn is_same_inode(found: std::io::Result<Metadata>, file: &File) -> bool {
    let inodes = found.and_then(|it| Ok((it.ino(), file.metadata()?.ino())));
    inodes.is_ok_and(|(named, own)| named == own)
}
