//! How opens that write a file, and may leave data undrained, know of each other.
//!
//! Their `ssd_dirs` may have nothing in common, so they meet on the home file: each locks one byte
//! of it, beyond any request. While there are two, neither leaves data undrained, or
//! the other's writes would count as a change behind it.

use rustix::fs::OFlags;

use super::lock::{self, Kind};
use super::{Access, Home};
use crate::extent::Extent;

/// A write-only descriptor can have no shared lock, so each open picks a byte of its own here.
const ROOM: Extent = Extent::new(Extent::LIMIT - (1 << 22), 1 << 21);

impl Access {
    /// All of an open's nodes know it, so that none takes its own rank 0 for another writer.
    fn own_byte(&self) -> Extent {
        Extent::new(ROOM.offset + 1 + self.presence % (ROOM.len - 2), 1)
    }

    /// For a rank other than 0: whether this host sees the lock by which rank 0 has announced the open.
    pub fn sees_announcement(&self) -> bool {
        let file = self.open(OFlags::empty());
        file.is_ok_and(|file| lock::is_taken(file, self.own_byte()).unwrap_or(false))
    }

    /// It lasts until the file is closed. Where it fails, this open counts as an outside program.
    pub fn announce_writer(&self) {
        self.if_open().inspect(|file| _ = lock::try_set(file, self.own_byte(), Kind::Exclusive));
    }
}

impl Home {
    pub fn has_other_writers(&self) -> bool {
        let own = self.access.own_byte();
        let sides =
            [Extent::between(ROOM.offset, own.offset), Extent::between(own.end(), ROOM.end())];
        let is_taken = |side| self.file().is_ok_and(|it| lock::is_taken(it, side).unwrap_or(false));
        sides.into_iter().any(is_taken)
    }

    /// For a close that keeps the descriptor, to drain through it.
    pub fn end_presence(&self) {
        self.if_open().inspect(|file| _ = lock::set(file, ROOM, Kind::Released));
    }
}
