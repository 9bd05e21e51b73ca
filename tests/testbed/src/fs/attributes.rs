//! Changes to a file's mode, owner, size and times, and the figures of `statfs`.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{PermissionsExt, chown},
    path::Path,
    time::UNIX_EPOCH,
};

use fuser::{FileAttr, FileHandle, INodeNo, TimeOrNow};
use rustix::{
    fs::{AtFlags, CWD, StatVfs, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT},
    io::Errno,
};

use super::{Result, Store, nodes::Place};
use crate::{Fault, servers::Need};

pub struct Changes {
    pub mode: Option<u32>,
    pub user: Option<u32>,
    pub group: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<TimeOrNow>,
    pub modified: Option<TimeOrNow>,
}

impl Changes {
    /// `open` is the file at `path`, if the caller has it open.
    pub fn apply(self, path: &Path, open: Option<&File>) -> Result<()> {
        if self.user.is_some() || self.group.is_some() {
            chown(path, self.user, self.group)?;
        }
        if let Some(mode) = self.mode {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        match (self.size, open) {
            // An open file may be cut even if its mode no longer allows writing.
            (Some(size), Some(open)) => open.set_len(size)?,
            (Some(size), None) => File::options().write(true).open(path)?.set_len(size)?,
            (None, _) => {}
        }
        if self.accessed.is_some() || self.modified.is_some() {
            let times = Timestamps {
                last_access: timespec(self.accessed)?,
                last_modification: timespec(self.modified)?,
            };
            rustix::fs::utimensat(CWD, path, &times, AtFlags::empty())?;
        }
        Ok(())
    }
}

impl Store {
    pub(super) fn change(
        &mut self,
        node: INodeNo,
        handle: Option<FileHandle>,
        changes: Changes,
    ) -> Result<FileAttr> {
        self.admit(node, Need::Change)?;
        let path = self.nodes.get(node)?.path();
        let open = handle
            .filter(|_| changes.size.is_some())
            .map(|handle| self.file(handle))
            .transpose()?;
        changes.apply(&path, open.map(|open| &open.backing))?;
        self.nodes.attributes(node)
    }

    /// The backing store's figures, with no more free space than a filling directory has left.
    pub(super) fn space(&self, node: INodeNo) -> Result<StatVfs> {
        let node = self.nodes.get(node)?;
        let mut space = rustix::fs::fstatvfs(&node.anchor)?;
        if let Place::In(area) = node.place
            && let Some(Fault::Full { after }) = self.servers.fault(area)
        {
            space.f_bavail = space.f_bavail.min(after / space.f_frsize);
            space.f_bfree = space.f_bavail;
        }
        Ok(space)
    }
}

fn timespec(time: Option<TimeOrNow>) -> Result<Timespec> {
    let marker = |tv_nsec| Ok(Timespec { tv_sec: 0, tv_nsec });
    let converted = match time {
        None => return marker(UTIME_OMIT),
        Some(TimeOrNow::Now) => return marker(UTIME_NOW),
        Some(TimeOrNow::SpecificTime(time)) => match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Timespec::try_from(after),
            Err(before) => Timespec::try_from(before.duration()).map(|span| -span),
        },
    };
    Ok(converted.map_err(|_| Errno::INVAL)?)
}
