//! What a client knows of its files, names and locks.

use std::{
    collections::{HashMap, HashSet},
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, ErrorKind, Result},
    os::{fd::AsRawFd, unix::fs::FileExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use fuser::{FileAttr, FileHandle, INodeNo, LockOwner, Notifier};
use rustix::io::Errno;

use super::{Quirks, cache::Cache};
use crate::fs::{Entry, open_anchor};

struct Node {
    anchor: File,
    lookups: u64,
    cache: Option<Cache>,
    /// The server holds each owner's locks through a descriptor of its own.
    locks: HashMap<u64, (FileHandle, Arc<File>)>,
}

impl Node {
    fn new(anchor: File) -> Self {
        Self { anchor, lookups: 0, cache: None, locks: HashMap::new() }
    }
}

pub struct State {
    pub quirks: Quirks,
    pub kernel: Option<Notifier>,
    pub listings: HashMap<FileHandle, Vec<Entry>>,
    nodes: HashMap<INodeNo, Node>,
    missing: HashMap<INodeNo, HashSet<OsString>>,
    last_handle: u64,
}

impl State {
    pub fn new(backing: &Path, quirks: Quirks) -> Result<Self> {
        Ok(Self {
            quirks,
            kernel: None,
            listings: HashMap::new(),
            nodes: HashMap::from([(INodeNo::ROOT, Node::new(open_anchor(backing)?))]),
            missing: HashMap::new(),
            last_handle: 0,
        })
    }

    pub fn new_handle(&mut self) -> FileHandle {
        self.last_handle += 1;
        FileHandle(self.last_handle)
    }

    fn node(&mut self, id: INodeNo) -> Result<&mut Node> {
        Ok(self.nodes.get_mut(&id).ok_or(Errno::STALE)?)
    }

    /// A path to the backing file, whatever became of its name.
    pub fn path(&mut self, id: INodeNo) -> Result<PathBuf> {
        Ok(format!("/proc/self/fd/{}", self.node(id)?.anchor.as_raw_fd()).into())
    }

    fn backing(&mut self, id: INodeNo) -> Result<File> {
        File::options().read(true).write(true).open(self.path(id)?)
    }

    /// The path of a name that this client is about to change, and so no longer takes for missing.
    pub fn changing(&mut self, parent: INodeNo, name: &OsStr) -> Result<PathBuf> {
        self.missing.entry(parent).or_default().remove(name);
        Ok(self.path(parent)?.join(name))
    }

    pub fn forget_missing_names(&mut self, directory: INodeNo) {
        self.missing.remove(&directory);
    }

    pub fn attributes(&mut self, id: INodeNo) -> Result<FileAttr> {
        self.write_back(id)?;
        let mut attributes = FileAttr::try_from(&self.node(id)?.anchor.metadata()?)?;
        for time in [&mut attributes.mtime, &mut attributes.ctime] {
            let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            if self.quirks.whole_seconds {
                *time = UNIX_EPOCH + Duration::from_secs(seconds);
            }
        }
        Ok(FileAttr { ino: id, ..attributes })
    }

    pub fn look_up(&mut self, parent: INodeNo, name: &OsStr) -> Result<FileAttr> {
        let path = self.path(parent)?.join(name);
        let missing = self.missing.entry(parent).or_default();
        if missing.contains(name) {
            return Err(Errno::NOENT.into());
        }
        let anchor = open_anchor(&path).inspect_err(|error| {
            if self.quirks.caches_missing_names && error.kind() == ErrorKind::NotFound {
                missing.insert(name.into());
            }
        })?;
        let id = FileAttr::try_from(&anchor.metadata()?)?.ino;
        self.nodes.entry(id).or_insert_with(|| Node::new(anchor)).lookups += 1;
        self.attributes(id)
    }

    pub fn forget(&mut self, id: INodeNo, lookups: u64) {
        if let Some(node) = self.nodes.get_mut(&id).filter(|_| id != INodeNo::ROOT) {
            node.lookups -= lookups;
            if node.lookups == 0 {
                self.nodes.remove(&id);
                self.missing.remove(&id);
            }
        }
    }

    fn cache(&mut self, id: INodeNo) -> Result<&mut Cache> {
        if self.node(id)?.cache.is_none() {
            self.node(id)?.cache = Some(Cache::new(self.backing(id)?)?);
        }
        Ok(self.node(id)?.cache.as_mut().expect("made above"))
    }

    pub fn read(&mut self, id: INodeNo, offset: u64, len: u32) -> Result<Vec<u8>> {
        if self.quirks.caches_pages {
            return self.cache(id)?.read(offset, len.into());
        }
        let mut data = vec![0; len as usize];
        let len = self.backing(id)?.read_at(&mut data, offset)?;
        data.truncate(len);
        Ok(data)
    }

    pub fn write(&mut self, id: INodeNo, offset: u64, data: &[u8]) -> Result<()> {
        match self.quirks.caches_pages {
            true => self.cache(id)?.write(offset, data),
            false => self.backing(id)?.write_all_at(data, offset),
        }
    }

    pub fn write_back(&mut self, id: INodeNo) -> Result<()> {
        self.node(id)?.cache.as_mut().map_or(Ok(()), Cache::write_back)
    }

    /// Drops the file's pages, and the attributes that the kernel has.
    pub fn revalidate(&mut self, id: INodeNo) -> Result<()> {
        self.write_back(id)?;
        self.node(id)?.cache = None;
        // It fails only for a file that the kernel does not know.
        self.kernel.as_ref().inspect(|kernel| _ = kernel.inval_inode(id, -1, 0));
        Ok(())
    }

    pub fn lock_file(
        &mut self,
        id: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
    ) -> Result<Arc<File>> {
        if !self.node(id)?.locks.contains_key(&owner.0) {
            let file = Arc::new(self.backing(id)?);
            self.node(id)?.locks.insert(owner.0, (handle, file));
        }
        Ok(self.node(id)?.locks[&owner.0].1.clone())
    }

    /// For a close, which ends the locks of the owners and handles that `ends` accepts.
    pub fn close(
        &mut self,
        id: INodeNo,
        ends: impl Fn(LockOwner, FileHandle) -> bool,
    ) -> Result<()> {
        self.write_back(id)?;
        self.node(id)?.locks.retain(|&owner, (handle, _)| !ends(LockOwner(owner), *handle));
        Ok(())
    }
}

/// Makes one of `fcntl`'s calls on the bytes from `start` to `last`, as FUSE gives them.
pub fn lock(file: &File, command: i32, kind: i32, start: u64, last: u64) -> Result<libc::flock> {
    let len = if last == i64::MAX as u64 { 0 } else { last - start + 1 };
    let (l_type, l_start, l_len) = (kind as _, start as _, len as _);
    let mut lock = libc::flock { l_type, l_whence: 0, l_start, l_len, l_pid: 0 };
    // SAFETY: the lock commands take a pointer to a `flock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(lock),
        _ => Err(io::Error::last_os_error()),
    }
}
