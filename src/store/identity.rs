//! A home file as something to look up: which file it is, and what it is called just now.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Access, Stamp, descriptor, file_system, names};
use crate::error::{Context, Result, optional};

#[derive(Clone)]
pub struct HomeFile<'a> {
    /// Canonical. For messages, and for finding the file's directory.
    pub path: PathBuf,
    /// Where there is one, it decides which file this is.
    descriptor: Option<&'a File>,
    /// The file as it was when this open created it.
    created: Option<Stamp>,
    /// What a job marker says if it is this open's own.
    pub(super) open: Option<u64>,
}

impl<'a> HomeFile<'a> {
    /// Whatever has the name `path`, if anything has.
    pub fn named(path: &Path) -> HomeFile<'a> {
        HomeFile { path: names::canonical(path), descriptor: None, created: None, open: None }
    }

    pub(super) fn opened(file: &'a File, access: &Access) -> Self {
        let (last_known, created, open) = (access.path(), access.created, Some(access.open_id));
        let path = names::of_open(file, last_known).unwrap_or_else(|| names::canonical(last_known));
        HomeFile { path, descriptor: Some(file), created, open }
    }

    pub fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("/"))
    }

    /// A name that leads to this very file.
    pub(super) fn route(&self) -> PathBuf {
        self.descriptor.map_or_else(|| self.path.clone(), descriptor::alias)
    }

    /// `None` if there is no such file.
    pub fn metadata(&self) -> Result<Option<Metadata>> {
        let file_system = file_system::holding(&self.path);
        let metadata = match self.descriptor {
            Some(file) => file_system.metadata(file),
            None => {
                file_system.revalidate_name(&self.path);
                self.path.metadata()
            }
        };
        optional(metadata.context("examine", &self.path))
    }

    pub fn stamp(&self) -> Result<Option<Stamp>> {
        Ok(self.metadata()?.as_ref().map(Stamp::of))
    }

    /// The way to write it, whatever becomes of its name.
    pub(super) fn access_to_write(&self) -> Result<Access> {
        Access::new(&self.path, false, true).deferred(&self.route())
    }

    /// Whether `earlier`, last seen at `name`, was a file that had this one's inode number before
    /// it. Without birth times, only the open that created this one can tell.
    pub(super) fn succeeds(&self, earlier: &Stamp, name: &Path) -> bool {
        self.created.is_some_and(|created| {
            created.is_same_file(earlier)
                && created.born.is_none()
                && earlier.changed < created.changed
                && (name == self.path || !name.exists())
        })
    }

    /// Bytes that stand for this file and no other, under any of its names. The mount point takes the
    /// place of the device number, which differs between hosts and boots.
    pub(super) fn identity(&self, file: &Stamp) -> Vec<u8> {
        let device = |directory: &Path| directory.metadata().ok().map(|found| found.dev());
        let own = device(self.directory());
        let on_device = self.directory().ancestors().take_while(|&above| device(above) == own);
        let mount = on_device.last().unwrap_or(Path::new("/")).as_os_str().as_encoded_bytes();
        [&file.inode.to_le_bytes(), &file.born.unwrap_or(0).to_le_bytes(), mount].concat()
    }
}
