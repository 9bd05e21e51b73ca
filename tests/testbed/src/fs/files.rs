//! Operations on open files. Those that take emulated time return when their reply is due.

use std::{fs::File, ops::Range, os::unix::fs::FileExt, path::Path, time::Duration};

use fuser::{FileHandle, FopenFlags, INodeNo};
use rustix::{
    buffer::spare_capacity,
    fs::{FallocateFlags, Mode, OFlags},
    io::Errno,
};

use super::{Result, Store, nodes::Place};
use crate::{
    control,
    servers::{Call, Direction, Need},
};

pub struct OpenFile {
    pub backing: File,
    node: INodeNo,
    /// When the devices finish the writes made through this handle.
    settled_at: Duration,
    /// For the control file: the counters at the open, so that several reads agree.
    report: Option<String>,
}

/// Who reads or writes, where, and when.
#[derive(Clone, Copy)]
pub struct Access {
    pub now: Duration,
    pub thread: u32,
    pub handle: FileHandle,
    pub offset: u64,
}

/// Opens a backing file for the caller's kind of access. The kernel has dealt with the other
/// flags: it supplies the offset of an append, and asks for a truncation separately.
pub fn open_backing(path: &Path, callers: OFlags, extra: OFlags) -> Result<File> {
    let flags = callers & OFlags::ACCMODE | extra | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR)?.into())
}

impl Store {
    pub(super) fn file(&mut self, handle: FileHandle) -> Result<&mut OpenFile> {
        Ok(self.files.get_mut(&handle).ok_or(Errno::BADF)?)
    }

    pub(super) fn open(
        &mut self,
        node: INodeNo,
        flags: OFlags,
    ) -> Result<(FileHandle, FopenFlags)> {
        let writes = flags.intersects(OFlags::WRONLY | OFlags::RDWR);
        self.admit(node, if writes { Need::Change } else { Need::Read })?;
        let backing = open_backing(&self.nodes.get(node)?.path(), flags, OFlags::empty())?;
        self.adopt(node, backing)
    }

    /// Makes a handle for a backing file that is already open.
    pub(super) fn adopt(&mut self, id: INodeNo, backing: File) -> Result<(FileHandle, FopenFlags)> {
        let handle = self.new_handle();
        let node = self.nodes.get(id)?;
        let file = OpenFile {
            backing,
            node: id,
            settled_at: Duration::ZERO,
            report: (node.place == Place::Control).then(|| control::report(&self.servers)),
        };
        self.files.insert(handle, file);
        let flags = if node.cached {
            FopenFlags::FOPEN_KEEP_CACHE
        } else {
            FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES
        };
        Ok((handle, flags))
    }

    pub(super) fn read(&mut self, access: Access, size: usize) -> Result<(Duration, Vec<u8>)> {
        let node = self.file(access.handle)?.node;
        self.admit(node, Need::Read)?;
        let file = self.file(access.handle)?;
        let mut data = Vec::with_capacity(size);
        if let Some(report) = &file.report {
            data.extend(report.bytes().skip(access.offset as usize).take(size));
            return Ok((access.now, data));
        }
        rustix::io::pread(&file.backing, spare_capacity(&mut data), access.offset)?;
        data.truncate(size);
        Ok((self.serve(access, Direction::Read, data.len())?, data))
    }

    pub(super) fn write(&mut self, access: Access, data: &[u8], flags: OFlags) -> Result<Duration> {
        let file = self.file(access.handle)?;
        let node = file.node;
        if file.report.is_some() {
            control::obey(&mut self.servers, &String::from_utf8_lossy(data)).map_err(|why| {
                // The writer can only be told an error number.
                eprintln!("slacache-testbed: {}: {why}", control::NAME);
                Errno::INVAL
            })?;
            return Ok(access.now);
        }
        self.admit(node, Need::Space(data.len() as u64))?;
        let backing = &self.file(access.handle)?.backing;
        backing.write_all_at(data, access.offset)?;
        let direction = if flags.intersects(OFlags::SYNC | OFlags::DSYNC) {
            Direction::WriteThrough
        } else {
            Direction::Write
        };
        self.serve(access, direction, data.len())
    }

    fn serve(&mut self, access: Access, direction: Direction, length: usize) -> Result<Duration> {
        let file = self.files.get_mut(&access.handle).ok_or(Errno::BADF)?;
        let node = self.nodes.get_mut(file.node)?;
        let Place::In(area) = node.place else {
            return Ok(access.now);
        };
        let call = Call {
            thread: access.thread,
            direction,
            area,
            file: file.node.0,
            bytes: access.offset..access.offset + length as u64,
        };
        let timing = self.servers.serve(access.now, call);
        if direction != Direction::Read {
            file.settled_at = file.settled_at.max(timing.finish);
            node.settled_at = node.settled_at.max(timing.finish);
        }
        Ok(timing.reply_at)
    }

    /// A close waits for the writes made through its own handle.
    pub(super) fn close(&mut self, handle: FileHandle) -> Result<Duration> {
        Ok(self.file(handle)?.settled_at)
    }

    /// A sync waits for every write to the file. The backing store is not synced: it does not
    /// outlive the mount.
    pub(super) fn sync(&mut self, node: INodeNo) -> Result<Duration> {
        self.admit(node, Need::Read)?;
        Ok(self.nodes.get(node)?.settled_at)
    }

    pub(super) fn allocate(
        &mut self,
        handle: FileHandle,
        bytes: Range<u64>,
        mode: FallocateFlags,
    ) -> Result<()> {
        let node = self.file(handle)?.node;
        let length = bytes.end - bytes.start;
        if mode.contains(FallocateFlags::PUNCH_HOLE) {
            self.admit(node, Need::Change)?;
        } else {
            self.admit(node, Need::Space(length))?;
        }
        let backing = &self.file(handle)?.backing;
        Ok(rustix::fs::fallocate(backing, mode, bytes.start, length)?)
    }
}
