//! Tells whether a node's ranks write small pieces in random order.
//!
//! The stage sorts such writes, so they reach the disks cheaply. Reading them back in the same way
//! would cost a seek each, and a copy on flash spares that.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytemuck::Zeroable;

use super::pipeline::LONG_RUN;
use crate::error::Result;
use crate::extent::Extent;
use crate::shm::{Arena, Shared};

/// A longer request spends as much time on its bytes as on its seek.
const LONGEST_SMALL: u64 = 64 << 10;

#[derive(Zeroable)]
struct Counts {
    all: AtomicU64,
    /// Bytes of small writes that began before their rank's previous one.
    backward: AtomicU64,
}

pub struct Scatter {
    counts: Shared<Counts>,
    /// Where this process's last write began.
    last: AtomicU64,
}

impl Scatter {
    pub fn new(arena: &mut Arena) -> Result<Scatter> {
        Ok(Scatter { counts: arena.shared()?, last: AtomicU64::new(0) })
    }

    /// Notes a write of `bytes` within `reach`.
    pub fn note(&self, reach: Extent, bytes: u64) {
        self.counts.all.fetch_add(bytes, Relaxed);
        if self.last.swap(reach.offset, Relaxed) > reach.offset && reach.len <= LONGEST_SMALL {
            self.counts.backward.fetch_add(bytes, Relaxed);
        }
    }

    /// In a random order half of the steps go backward, and in a sweep through the file hardly any.
    pub fn is_random(&self) -> bool {
        let all = self.counts.all.load(Relaxed);
        all >= LONG_RUN && self.counts.backward.load(Relaxed) >= all / 4
    }
}
