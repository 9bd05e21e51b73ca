//! The files that the kernel knows, by the inode number of their backing file.
//!
//! A node holds a descriptor, not a path, so it follows renames, outlives its last name, and
//! keeps its number from being reused until the kernel has forgotten it.

use std::{
    collections::HashMap,
    ffi::{OsStr, OsString},
    fs::{self, File},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    time::Duration,
};

use fuser::{FileAttr, INodeNo};
use rustix::{
    fs::{Mode, OFlags},
    io::Errno,
};

use super::Result;
use crate::{control, tier::Area};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Top,
    Control,
    In(Area),
}

pub struct Node {
    /// Opened with `O_PATH`.
    pub anchor: File,
    pub place: Place,
    /// Whether the file goes through the page cache, which LMDB's maps need.
    pub cached: bool,
    /// When the devices finish the writes accepted so far.
    pub settled_at: Duration,
    lookups: u64,
}

impl Node {
    fn new(anchor: File, place: Place) -> Self {
        Self { anchor, place, cached: false, settled_at: Duration::ZERO, lookups: 0 }
    }

    /// A path to the backing file, whatever became of its name.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.anchor.as_raw_fd()).into()
    }
}

pub struct Nodes {
    known: HashMap<INodeNo, Node>,
    top_level: HashMap<OsString, Place>,
}

impl Nodes {
    pub fn create(backing: &Path, areas: impl Iterator<Item = Area>) -> Result<Self> {
        let mut top_level = HashMap::from([(control::NAME.into(), Place::Control)]);
        File::create(backing.join(control::NAME))?;
        for area in areas {
            fs::create_dir(backing.join(area.to_string()))?;
            top_level.insert(area.to_string().into(), Place::In(area));
        }
        let root = Node::new(open_anchor(backing)?, Place::Top);
        Ok(Self { known: HashMap::from([(INodeNo::ROOT, root)]), top_level })
    }

    pub fn get(&self, id: INodeNo) -> Result<&Node> {
        Ok(self.known.get(&id).ok_or(Errno::STALE)?)
    }

    pub fn get_mut(&mut self, id: INodeNo) -> Result<&mut Node> {
        Ok(self.known.get_mut(&id).ok_or(Errno::STALE)?)
    }

    pub fn child_path(&self, parent: INodeNo, name: &OsStr) -> Result<PathBuf> {
        Ok(self.get(parent)?.path().join(name))
    }

    pub fn attributes(&self, id: INodeNo) -> Result<FileAttr> {
        let attributes = FileAttr::try_from(&self.get(id)?.anchor.metadata()?)?;
        Ok(FileAttr { ino: id, ..attributes })
    }

    /// Finds a file and counts one more reference by the kernel.
    pub fn look_up(&mut self, parent: INodeNo, name: &OsStr) -> Result<FileAttr> {
        let anchor = open_anchor(&self.child_path(parent, name)?)?;
        let attributes = FileAttr::try_from(&anchor.metadata()?)?;
        let place = match self.get(parent)?.place {
            Place::Top => *self.top_level.get(name).ok_or(Errno::NOENT)?,
            place => place,
        };
        let node = (self.known.entry(attributes.ino)).or_insert_with(|| Node::new(anchor, place));
        node.cached = name.as_encoded_bytes().ends_with(b".mdb");
        node.lookups += 1;
        Ok(attributes)
    }

    pub fn forget(&mut self, id: INodeNo, lookups: u64) {
        if let Some(node) = self.known.get_mut(&id) {
            node.lookups = node.lookups.saturating_sub(lookups);
            if node.lookups == 0 && id != INodeNo::ROOT {
                self.known.remove(&id);
            }
        }
    }
}

pub fn open_anchor(path: &Path) -> Result<File> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}
