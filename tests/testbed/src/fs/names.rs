//! Operations on directories. They take no emulated time.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, Permissions},
    os::unix::fs::{DirEntryExt, MetadataExt, PermissionsExt, lchown},
    path::Path,
};

use fuser::{FileAttr, FileHandle, FileType, INodeNo, Owner};
use rustix::{
    fs::{AtFlags, CWD, RenameFlags},
    io::Errno,
};

use super::{Result, Store};
use crate::servers::Need;

/// A name in a directory.
#[derive(Clone, Copy)]
pub struct Name<'a>(pub INodeNo, pub &'a OsStr);

pub struct Entry {
    pub node: INodeNo,
    pub kind: FileType,
    pub name: OsString,
}

impl Store {
    /// Has `make` create a file of any kind, and gives it to `owner`. A symlink has no `mode`.
    pub(super) fn make<T>(
        &mut self,
        Name(parent, name): Name,
        owner: Owner,
        mode: Option<u32>,
        make: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<(FileAttr, T)> {
        self.admit(parent, Need::Space(0))?;
        let path = self.nodes.child_path(parent, name)?;
        let made = make(&path)?;
        if rustix::process::geteuid().is_root() {
            lchown(&path, Some(owner.uid), Some(owner.gid))?;
        }
        if let Some(mode) = mode {
            // The kernel has applied the caller's umask, and ours must not count.
            fs::set_permissions(&path, Permissions::from_mode(mode))?;
        }
        Ok((self.nodes.look_up(parent, name)?, made))
    }

    pub(super) fn remove(&mut self, Name(parent, name): Name, flags: AtFlags) -> Result<()> {
        self.admit(parent, Need::Change)?;
        let directory = &self.nodes.get(parent)?.anchor;
        Ok(rustix::fs::unlinkat(directory, name, flags)?)
    }

    pub(super) fn rename(&mut self, from: Name, to: Name, flags: RenameFlags) -> Result<()> {
        self.require_same_servers(from.0, to.0)?;
        self.admit(to.0, Need::Change)?;
        let directory = |id| self.nodes.get(id).map(|node| &node.anchor);
        rustix::fs::renameat_with(directory(from.0)?, from.1, directory(to.0)?, to.1, flags)?;
        // The new name decides whether the file is cached, and the kernel will not look it up.
        let renamed = self.nodes.look_up(to.0, to.1)?;
        self.nodes.forget(renamed.ino, 1);
        Ok(())
    }

    pub(super) fn link(&mut self, node: INodeNo, Name(parent, name): Name) -> Result<FileAttr> {
        self.require_same_servers(node, parent)?;
        self.admit(parent, Need::Space(0))?;
        let (path, directory) = (self.nodes.get(node)?.path(), self.nodes.get(parent)?);
        rustix::fs::linkat(CWD, path, &directory.anchor, name, AtFlags::SYMLINK_FOLLOW)?;
        self.nodes.look_up(parent, name)
    }

    /// Data cannot move between servers for free.
    fn require_same_servers(&self, a: INodeNo, b: INodeNo) -> Result<()> {
        if self.nodes.get(a)?.place != self.nodes.get(b)?.place {
            return Err(Errno::XDEV.into());
        }
        Ok(())
    }

    pub(super) fn open_directory(&mut self, node: INodeNo) -> Result<FileHandle> {
        self.admit(node, Need::Read)?;
        Ok(self.new_handle())
    }

    /// The entries from `offset` on. They are fixed when reading starts, so that removing some
    /// meanwhile skips no others.
    pub(super) fn list(
        &mut self,
        node: INodeNo,
        handle: FileHandle,
        offset: usize,
    ) -> Result<&[Entry]> {
        if offset == 0 || !self.listings.contains_key(&handle) {
            let entries = read_entries(node, &self.nodes.get(node)?.path())?;
            self.listings.insert(handle, entries);
        }
        Ok(self.listings[&handle].get(offset..).unwrap_or_default())
    }
}

pub fn read_entries(node: INodeNo, path: &Path) -> Result<Vec<Entry>> {
    let parent = INodeNo(path.join("..").metadata()?.ino());
    let mut entries = Vec::from([(node, "."), (parent, "..")].map(|(node, name)| Entry {
        node,
        kind: FileType::Directory,
        name: name.into(),
    }));
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        entries.push(Entry {
            node: INodeNo(entry.ino()),
            kind: FileType::from_std(entry.file_type()?).ok_or(Errno::IO)?,
            name: entry.file_name(),
        });
    }
    Ok(entries)
}
