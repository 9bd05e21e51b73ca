//! Turns FUSE requests into calls on the store, and their results into replies.

use std::{
    ffi::OsStr,
    fs, io,
    os::unix::fs::symlink,
    path::Path,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, SystemTime},
};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{AtFlags, FallocateFlags, FileType, OFlags, RenameFlags};

use super::{
    Result, Store,
    attributes::Changes,
    files::{Access, open_backing},
    names::Name,
    replies::{done, list, or_fail, space},
};
use crate::timer::Timer;

/// How long the kernel may keep a name or attributes. It drops those that an operation changes.
const VALID: Duration = Duration::from_secs(60);

pub struct Protocol {
    pub store: Arc<Mutex<Store>>,
    pub timer: Timer,
}

impl Protocol {
    fn store(&self) -> MutexGuard<'_, Store> {
        self.store.lock().unwrap()
    }

    fn access(&self, request: &Request, handle: FileHandle, offset: u64) -> Access {
        Access { now: self.timer.now(), thread: request.pid(), handle, offset }
    }
}

fn entry(reply: ReplyEntry, result: Result<FileAttr>) {
    let attributes = or_fail!(reply, result);
    reply.entry(&VALID, &attributes, Generation(0));
}

fn open_flags(bits: i32) -> OFlags {
    OFlags::from_bits_retain(bits as u32)
}

impl Filesystem for Protocol {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> Result<()> {
        config
            .set_max_write(self.store().servers.longest_piece())
            .map_err(|_| io::Error::other("FUSE refuses writes of 1 MiB"))?;
        // Kernels before 6.6 lack this, and can share maps only of cached files.
        let _ = config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.store().nodes.look_up(parent, name));
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.store().nodes.forget(node, lookups);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = or_fail!(reply, self.store().nodes.attributes(node));
        reply.attr(&VALID, &attributes);
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        user: Option<u32>,
        group: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let changes = Changes { mode, user, group, size, accessed, modified };
        let attributes = or_fail!(reply, self.store().change(node, handle, changes));
        reply.attr(&VALID, &attributes);
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let store = self.store();
        let link = &or_fail!(reply, store.nodes.get(node)).anchor;
        let target = or_fail!(reply, rustix::fs::readlinkat(link, "", []));
        reply.data(target.as_bytes());
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        if FileType::from_raw_mode(mode) != FileType::RegularFile {
            return reply.error(fuser::Errno::EPERM);
        }
        let make = |path: &Path| fs::File::create_new(path);
        let made = self.store().make(Name(parent, name), owner, Some(mode), make);
        entry(reply, made.map(|(attributes, _)| attributes));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let make = |path: &Path| fs::create_dir(path);
        let made = self.store().make(Name(parent, name), owner, Some(mode), make);
        entry(reply, made.map(|(attributes, ())| attributes));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let make = |path: &Path| symlink(target, path);
        let made = self.store().make(Name(parent, name), owner, None, make);
        entry(reply, made.map(|(attributes, ())| attributes));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.store().remove(Name(parent, name), AtFlags::empty()));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.store().remove(Name(parent, name), AtFlags::REMOVEDIR));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: fuser::RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = (Name(parent, name), Name(new_parent, new_name));
        let flags = RenameFlags::from_bits_retain(flags.bits());
        done(reply, self.store().rename(from, to, flags));
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.store().link(node, Name(parent, name)));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let mut store = self.store();
        let make =
            |path: &Path| open_backing(path, open_flags(flags), OFlags::CREATE | OFlags::EXCL);
        let made = store.make(Name(parent, name), owner, Some(mode), make);
        let (attributes, backing) = or_fail!(reply, made);
        let (handle, flags) = or_fail!(reply, store.adopt(attributes.ino, backing));
        reply.created(&VALID, &attributes, Generation(0), handle, flags);
    }

    fn open(&self, _: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (handle, flags) = or_fail!(reply, self.store().open(node, open_flags(flags.0)));
        reply.opened(handle, flags);
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let access = self.access(request, handle, offset);
        let (due, data) = or_fail!(reply, self.store().read(access, size as usize));
        self.timer.at(due, move || reply.data(&data));
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let access = self.access(request, handle, offset);
        let due = or_fail!(reply, self.store().write(access, data, open_flags(flags.0)));
        let length = data.len() as u32;
        self.timer.at(due, move || reply.written(length));
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let due = or_fail!(reply, self.store().close(handle));
        self.timer.at(due, || reply.ok());
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.store().files.remove(&handle);
        reply.ok();
    }

    fn fsync(&self, _: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let due = or_fail!(reply, self.store().sync(node));
        self.timer.at(due, || reply.ok());
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        let bytes = offset..offset + length;
        done(reply, self.store().allocate(handle, bytes, mode));
    }

    fn opendir(&self, _: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let handle = or_fail!(reply, self.store().open_directory(node));
        reply.opened(handle, FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let mut store = self.store();
        let entries = or_fail!(reply, store.list(node, handle, offset as usize));
        list(reply, entries, offset);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.store().listings.remove(&handle);
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.store().sync(node).map(drop));
    }

    fn statfs(&self, _: &Request, node: INodeNo, reply: ReplyStatfs) {
        let found = or_fail!(reply, self.store().space(node));
        space(reply, &found);
    }
}
