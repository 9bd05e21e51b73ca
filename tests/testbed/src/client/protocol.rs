//! Turns FUSE requests into calls on a client's state and its backing directory.

use std::{
    ffi::OsStr,
    fs::{self, DirBuilder, File},
    io::{self, Result},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    sync::{Arc, Mutex, MutexGuard},
    thread,
    time::{Duration, SystemTime},
};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock, ReplyOpen, ReplyStatfs, ReplyWrite, Request,
    TimeOrNow, WriteFlags,
};

use super::state::{State, lock};
use crate::fs::{Changes, done, list, or_fail, read_entries, space};

/// The kernel caches no pages and no names. The client's own cache stands for those.
const UNCACHED: FopenFlags = FopenFlags::FOPEN_DIRECT_IO;

pub struct Protocol(pub Arc<Mutex<State>>);

impl Protocol {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    fn reply_with_attributes(&self, node: INodeNo, reply: ReplyAttr) {
        let mut state = self.state();
        let valid = Duration::from_secs(if state.quirks.caches_pages { 60 } else { 0 });
        let attributes = or_fail!(reply, state.attributes(node));
        reply.attr(&valid, &attributes);
    }

    /// Has `make` create a name, and looks it up.
    fn make(
        &self,
        parent: INodeNo,
        name: &OsStr,
        make: impl FnOnce(&std::path::Path) -> Result<()>,
    ) -> Result<FileAttr> {
        let mut state = self.state();
        make(&state.path(parent)?.join(name))?;
        state.changing(parent, name).and_then(|_| state.look_up(parent, name))
    }
}

fn entry(reply: ReplyEntry, result: Result<FileAttr>) {
    let attributes = or_fail!(reply, result);
    reply.entry(&Duration::ZERO, &attributes, Generation(0));
}

impl Filesystem for Protocol {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> Result<()> {
        if self.state().quirks.local_locks {
            return Ok(());
        }
        let refusal = |_| io::Error::other("FUSE does not pass locks on");
        config.add_capabilities(InitFlags::FUSE_POSIX_LOCKS).map_err(refusal)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.state().look_up(parent, name));
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.state().forget(node, lookups);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.reply_with_attributes(node, reply);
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
        mut modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let mut state = self.state();
        if state.quirks.ignores_given_times {
            modified = modified.and(Some(TimeOrNow::Now));
        }
        let path = or_fail!(reply, state.revalidate(node).and_then(|()| state.path(node)));
        or_fail!(reply, Changes { mode, user, group, size, accessed, modified }.apply(&path, None));
        drop(state);
        self.reply_with_attributes(node, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        entry(reply, self.make(parent, name, |path| DirBuilder::new().mode(mode).create(path)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.state().changing(parent, name).and_then(fs::remove_file));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.state().changing(parent, name).and_then(fs::remove_dir));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mut state = self.state();
        let from = or_fail!(reply, state.changing(parent, name));
        done(reply, state.changing(new_parent, new_name).and_then(|to| fs::rename(from, to)));
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        use rustix::fs::{AtFlags, CWD, linkat};
        let old = or_fail!(reply, self.state().path(node));
        entry(
            reply,
            self.make(parent, name, |new| Ok(linkat(CWD, old, CWD, new, AtFlags::SYMLINK_FOLLOW)?)),
        );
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
        _: Owner,
        reply: ReplyCreate,
    ) {
        let mut options = File::options();
        options
            .write(true)
            .create(true)
            .mode(mode)
            .custom_flags(flags & (libc::O_EXCL | libc::O_TRUNC));
        let attributes =
            or_fail!(reply, self.make(parent, name, |path| options.open(path).map(drop)));
        let mut state = self.state();
        or_fail!(reply, state.revalidate(attributes.ino));
        reply.created(&Duration::ZERO, &attributes, Generation(0), state.new_handle(), UNCACHED);
    }

    fn open(&self, _: &Request, node: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let mut state = self.state();
        or_fail!(reply, state.revalidate(node));
        reply.opened(state.new_handle(), UNCACHED);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let data = or_fail!(reply, self.state().read(node, offset, size));
        reply.data(&data);
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        or_fail!(reply, self.state().write(node, offset, data));
        reply.written(data.len() as u32);
    }

    fn flush(&self, _: &Request, node: INodeNo, _: FileHandle, own: LockOwner, reply: ReplyEmpty) {
        done(reply, self.state().close(node, |owner, _| owner == own));
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        own: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        done(reply, self.state().close(node, |_, handle| handle == own));
    }

    fn fsync(&self, _: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.state().write_back(node));
    }

    fn getlk(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        kind: i32,
        _: u32,
        reply: ReplyLock,
    ) {
        let file = or_fail!(reply, self.state().lock_file(node, handle, owner));
        let found = or_fail!(reply, lock(&file, libc::F_OFD_GETLK, kind, start, last));
        let last = if found.l_len == 0 { i64::MAX } else { found.l_start + found.l_len - 1 };
        reply.locked(found.l_start as u64, last as u64, found.l_type.into(), 0);
    }

    fn setlk(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        kind: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let file = or_fail!(reply, self.state().lock_file(node, handle, owner));
        or_fail!(reply, self.state().write_back(node));
        let state = self.0.clone();
        let granted = move || match kind {
            libc::F_UNLCK => Ok(()),
            _ => state.lock().unwrap().revalidate(node),
        };
        let set = move |command| lock(&file, command, kind, start, last).and_then(|_| granted());
        match set(libc::F_OFD_SETLK) {
            Err(_) if waits => drop(thread::spawn(move || done(reply, set(libc::F_OFD_SETLKW)))),
            outcome => done(reply, outcome),
        }
    }

    fn opendir(&self, _: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let mut state = self.state();
        state.forget_missing_names(node);
        reply.opened(state.new_handle(), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let mut state = self.state();
        if offset == 0 {
            let entries = or_fail!(reply, state.path(node).and_then(|it| read_entries(node, &it)));
            state.listings.insert(handle, entries);
        }
        let rest = state.listings.get(&handle).and_then(|all| all.get(offset as usize..));
        list(reply, rest.unwrap_or_default(), offset);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        own: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.state().listings.remove(&own);
        reply.ok();
    }

    fn statfs(&self, _: &Request, node: INodeNo, reply: ReplyStatfs) {
        let path = or_fail!(reply, self.state().path(node));
        let found = or_fail!(reply, rustix::fs::statvfs(path));
        space(reply, &found);
    }
}
