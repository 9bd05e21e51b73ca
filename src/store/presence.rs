//! How opens that write a file, and have an SSD tier, know of each other.
//!
//! Their `ssd_dirs` may have nothing in common, so they meet on the home file: each locks one byte
//! of it, beyond any request. While there are two, neither leaves data on flash, or
//! the other's writes would count as a change behind it.

use std::hash::{BuildHasher, RandomState};

use super::lock::{self, Kind};
use super::{Access, Home};
use crate::clock::Moment;
use crate::extent::Extent;

/// A write-only descriptor can have no shared lock, so each open picks a byte of its own here.
const ROOM: Extent = Extent::new(Extent::LIMIT - (1 << 22), 1 << 21);
const TRIES: usize = 3;

impl Access {
    /// It lasts until the file is closed. Where it fails, this open counts as an outside program.
    pub fn announce_writer(&self) {
        let Some(file) = self.if_open() else { return };
        let try_a_byte = |_| {
            let byte = ROOM.offset + RandomState::new().hash_one(Moment::now().0) % ROOM.len;
            lock::try_set(file, Extent::new(byte, 1), Kind::Exclusive).unwrap_or(true)
        };
        (0..TRIES).any(try_a_byte);
    }
}

impl Home {
    pub(super) fn has_other_writers(&self) -> bool {
        self.file().is_ok_and(|file| lock::is_taken(file, ROOM).unwrap_or(false))
    }
}
