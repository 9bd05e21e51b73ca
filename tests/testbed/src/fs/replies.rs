//! Replies to FUSE requests that any file system here makes in the same way.

use std::io::{self, Result};

use fuser::{ReplyDirectory, ReplyEmpty, ReplyStatfs};
use rustix::fs::StatVfs;

use super::Entry;

/// The value of a result; on failure, replies with the error and returns.
macro_rules! or_fail {
    ($reply:ident, $result:expr) => {
        match $result {
            Ok(value) => value,
            Err(error) => return $reply.error(io::Error::from(error).into()),
        }
    };
}
pub(crate) use or_fail;

pub fn done(reply: ReplyEmpty, result: Result<()>) {
    or_fail!(reply, result);
    reply.ok();
}

/// `entries` are those from `offset` on.
pub fn list(mut reply: ReplyDirectory, entries: &[Entry], offset: u64) {
    for (entry, next) in entries.iter().zip(offset + 1..) {
        if reply.add(entry.node, next, entry.kind, &entry.name) {
            break;
        }
    }
    reply.ok();
}

pub fn space(reply: ReplyStatfs, space: &StatVfs) {
    reply.statfs(
        space.f_blocks,
        space.f_bfree,
        space.f_bavail,
        space.f_files,
        space.f_ffree,
        space.f_bsize as u32,
        space.f_namemax as u32,
        space.f_frsize as u32,
    );
}
