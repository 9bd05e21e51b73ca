//! Memory that the processes of a node share.
//!
//! It is one anonymous file (`memfd`), which the others open through the creator's `/proc`
//! entry. So it has no name to guess, does not count against the size of `/dev/shm`, and
//! vanishes with its last user, crash or not. Every process carves the same structures from
//! it in the same order. All of them start as zeros, and pages cost nothing until touched.

use std::fs::File;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use rustix::fs::{FallocateFlags, MemfdFlags, Mode, fallocate, fchmod, memfd_create};
use serde::{Deserialize, Serialize};

use super::region::Region;
use crate::error::{Context, Error, Result};
use crate::units::approximate_size;

const LARGEST_PAGE: usize = 64 << 10;
const CACHE_LINE: usize = 64;
/// Structures up to this size are kept together, and so on few pages.
const SMALL: usize = 4 << 10;
/// The sizes of the mappings that small and large structures are packed into.
const PACKING: [usize; 2] = [256 << 10, 64 << 20];

fn name() -> &'static Path {
    Path::new("shared memory")
}

/// `ulimit -f`. It counts for anonymous files too, and the kernel enforces it with a signal.
pub fn largest_file() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Fsize).current.unwrap_or(u64::MAX)
}

/// How another process of the node finds an anonymous file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable, Serialize, Deserialize)]
#[repr(C)]
pub struct Handle {
    process: u64,
    descriptor: u64,
    inode: u64,
}

impl Handle {
    /// A new anonymous file, and its handle.
    pub fn create() -> Result<(File, Handle)> {
        let file =
            File::from(memfd_create("slacache", MemfdFlags::CLOEXEC).context("create", name())?);
        fchmod(&file, Mode::RUSR | Mode::WUSR).context("protect", name())?;
        let handle = Handle {
            process: std::process::id().into(),
            descriptor: file.as_raw_fd() as u64,
            inode: file.metadata().context("examine", name())?.ino(),
        };
        Ok((file, handle))
    }

    /// Refuses a size that would get the process killed.
    pub fn check_size(size: u64, name: &Path) -> Result<()> {
        if size > largest_file() {
            let (size, limit) = (approximate_size(size), approximate_size(largest_file()));
            return Err(Error::about(name, format!("{size} is more than `ulimit -f`, {limit}")));
        }
        Ok(())
    }

    pub fn open(self) -> Result<File> {
        let path = PathBuf::from(format!("/proc/{}/fd/{}", self.process, self.descriptor));
        // In another PID namespace the same path leads elsewhere: look before opening.
        let ours = path
            .read_link()
            .context("find", &path)?
            .to_string_lossy()
            .starts_with("/memfd:slacache")
            && path.metadata().context("examine", &path)?.ino() == self.inode;
        if !ours {
            return Err(Error::about(&path, "not the node's shared memory"));
        }
        File::options().read(true).write(true).open(&path).context("open", &path)
    }
}

pub struct Arena {
    file: Arc<File>,
    handle: Handle,
    creator: bool,
    used: u64,
    /// What has been given pages before anything was carved.
    pub(super) ready: Range<u64>,
    /// The regions that are being filled, and how much of each is taken.
    packing: [Option<(Arc<Region>, usize)>; 2],
}

impl Arena {
    pub fn create() -> Result<Arena> {
        let (file, handle) = Handle::create()?;
        Ok(Arena::in_file(file, handle, true))
    }

    fn in_file(file: File, handle: Handle, creator: bool) -> Arena {
        Arena { file: Arc::new(file), handle, creator, used: 0, ready: 0..0, packing: [None, None] }
    }

    /// Nothing carved from it may be touched until the creator has carved the same.
    pub fn attach(handle: Handle) -> Result<Arena> {
        Ok(Arena::in_file(handle.open()?, handle, false))
    }

    pub fn handle(&self) -> Handle {
        self.handle
    }

    pub fn is_creator(&self) -> bool {
        self.creator
    }

    pub(super) fn region(&mut self, bytes: usize, alignment: usize) -> Result<Region> {
        let len = bytes.max(1).next_multiple_of(LARGEST_PAGE);
        let offset = self.used.next_multiple_of(alignment as u64);
        self.used = offset + len as u64;
        self.map(offset, len)
    }

    fn map(&self, offset: u64, len: usize) -> Result<Region> {
        if self.creator {
            let size = self.ready.end.max(offset + len as u64);
            Handle::check_size(size, name())?;
            self.file.set_len(size).context("reserve", name())?;
        }
        Region::map(&self.file, offset, len).context("map", name())
    }

    /// Maps the place where a region is expected, so that it can be given pages.
    pub(super) fn map_ahead(&mut self, offset: u64, len: usize) -> Result<Region> {
        self.ready = offset..offset;
        self.map(offset, len)
    }

    /// How much of the `region` carved last has pages already. Those beyond it are freed.
    pub(super) fn claim_ready(&mut self, region: &Region) -> usize {
        let (ready, offset) = (std::mem::take(&mut self.ready), region.offset());
        let end = if ready.contains(&offset) { ready.end.min(self.used) } else { offset };
        if end < ready.end {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = fallocate(&*self.file, flags, end, ready.end - end);
        }
        (end - offset) as usize
    }

    /// Whether the process had used a quarter of the descriptors that it may have.
    pub fn is_short_of_descriptors(&self) -> bool {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        limit.is_some_and(|limit| self.file.as_raw_fd() as u64 > limit / 4)
    }

    /// Structures share pages and mappings: each of either adds to an open's cost.
    pub(super) fn carve(&mut self, bytes: usize) -> Result<Carving> {
        let len = bytes.next_multiple_of(CACHE_LINE);
        let class = usize::from(len > SMALL);
        let (region, offset) = match self.packing[class].take() {
            Some((region, offset)) if offset + len <= PACKING[class] => (region, offset),
            _ => (Arc::new(self.region(len.max(PACKING[class]), 1)?), 0),
        };
        self.packing[class] = Some((region.clone(), offset + len));
        Ok(Carving { region, offset })
    }

    /// A value that synchronises itself: atomics and events.
    pub fn shared<T: Zeroable + Sync>(&mut self) -> Result<Shared<T>> {
        const { assert!(align_of::<T>() <= CACHE_LINE) };
        Ok(Shared { bytes: self.carve(size_of::<T>())?, content: PhantomData })
    }

    /// Plain data. Unless this process is alone in the arena, keep it inside a
    /// [`Locked`](super::Locked).
    pub fn table<T: Pod>(&mut self, len: usize) -> Result<Table<T>> {
        const { assert!(align_of::<T>() <= CACHE_LINE) };
        Ok(Table { bytes: self.carve(size_of::<T>() * len)?, len, content: PhantomData })
    }

    /// Values that synchronise themselves, and so need no lock.
    pub fn atomics<T: Zeroable + Sync>(&mut self, len: usize) -> Result<Table<T>> {
        const { assert!(align_of::<T>() <= CACHE_LINE) };
        Ok(Table { bytes: self.carve(size_of::<T>() * len)?, len, content: PhantomData })
    }
}

/// One structure's bytes, aligned to a cache line.
#[derive(Clone)]
pub(super) struct Carving {
    region: Arc<Region>,
    offset: usize,
}

impl Carving {
    #[inline]
    pub fn start<T>(&self) -> *mut T {
        self.region.start().wrapping_add(self.offset).cast()
    }
}

pub struct Shared<T> {
    bytes: Carving,
    content: PhantomData<T>,
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Shared<T> {
        Shared { bytes: self.bytes.clone(), content: PhantomData }
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the aligned bytes hold a `T`: zeros are one, and `T` is `Sync`.
        unsafe { &*self.bytes.start() }
    }
}

pub struct Table<T> {
    bytes: Carving,
    len: usize,
    content: PhantomData<T>,
}

impl<T> Deref for Table<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the bytes hold `T`s, which are atomic or which a lock keeps others from.
        unsafe { std::slice::from_raw_parts(self.bytes.start(), self.len) }
    }
}

impl<T: Pod> DerefMut for Table<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.bytes.start(), self.len) }
    }
}
