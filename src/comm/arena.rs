//! Memory that the processes of a node share.
//!
//! It is one anonymous file (`memfd`), which the others open through the creator's `/proc`
//! entry. So it has no name to guess, does not count against the size of `/dev/shm`, and
//! vanishes with its last user, crash or not. Every process carves the same structures from
//! it in the same order. All of them start as zeros, and pages cost nothing until touched.

use std::fs::File;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::ptr::{NonNull, null_mut};

use bytemuck::{Pod, Zeroable};
use rustix::fs::{MemfdFlags, Mode, fchmod, memfd_create};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};
use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Result};
use crate::span::Span;

/// The largest page size that Linux uses.
const ALIGNMENT: usize = 64 << 10;

fn name() -> &'static Path {
    Path::new("shared memory")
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
    file: File,
    handle: Handle,
    creator: bool,
    used: u64,
}

impl Arena {
    pub fn create() -> Result<Arena> {
        let (file, handle) = Handle::create()?;
        Ok(Arena { file, handle, creator: true, used: 0 })
    }

    /// Nothing carved from it may be touched until the creator has carved the same.
    pub fn attach(handle: Handle) -> Result<Arena> {
        Ok(Arena { file: handle.open()?, handle, creator: false, used: 0 })
    }

    pub fn handle(&self) -> Handle {
        self.handle
    }

    pub fn is_creator(&self) -> bool {
        self.creator
    }

    pub(super) fn mapping(&mut self, bytes: usize) -> Result<Mapping> {
        let len = bytes.max(1).next_multiple_of(ALIGNMENT);
        let offset = self.used;
        self.used += len as u64;
        if self.creator {
            self.file.set_len(self.used).context("reserve", name())?;
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choosing.
        let start = unsafe { mmap(null_mut(), len, access, MapFlags::SHARED, &self.file, offset) }
            .context("map", name())?;
        Ok(Mapping { start: NonNull::new(start.cast()).expect("mmap succeeded"), len })
    }

    /// A value that synchronises itself: atomics and events.
    pub fn shared<T: Zeroable + Sync>(&mut self) -> Result<Shared<T>> {
        Ok(Shared { mapping: self.mapping(size_of::<T>())?, content: PhantomData })
    }

    /// Plain data. Unless this process is alone in the arena, keep it inside a
    /// [`Locked`](super::Locked).
    pub fn table<T: Pod>(&mut self, len: usize) -> Result<Table<T>> {
        Ok(Table { mapping: self.mapping(size_of::<T>() * len)?, len, content: PhantomData })
    }
}

pub(super) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping is only an address range; the types around it govern access.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn start<T>(&self) -> *mut T {
        self.start.as_ptr().cast()
    }

    pub fn span(&self) -> Span<'_> {
        // SAFETY: the range stays mapped, readable and writable, until `self` is dropped.
        unsafe { Span::from_raw(self.start(), self.len) }
    }

    /// Maps a range's pages in one call, which is far cheaper than a fault for each.
    pub fn populate(&self, offset: usize, len: usize) {
        let range = self.span().slice(offset, len.min(self.len - offset)).iovec();
        // SAFETY: the range is ours, and populating changes no content. Older kernels refuse,
        // and then fault the pages in one by one.
        let _ = unsafe { madvise(range.iov_base, range.iov_len, Advice::LinuxPopulateRead) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every borrow of the range has ended.
        let _ = unsafe { munmap(self.start(), self.len) };
    }
}

pub struct Shared<T> {
    mapping: Mapping,
    content: PhantomData<T>,
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the page-aligned mapping holds a `T`: zeros are one, and `T` is `Sync`.
        unsafe { &*self.mapping.start() }
    }
}

pub struct Table<T> {
    mapping: Mapping,
    len: usize,
    content: PhantomData<T>,
}

impl<T> Deref for Table<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: any bytes are a `T`, and the enclosing lock keeps other processes out.
        unsafe { std::slice::from_raw_parts(self.mapping.start(), self.len) }
    }
}

impl<T> DerefMut for Table<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.mapping.start(), self.len) }
    }
}
