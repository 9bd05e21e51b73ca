//! The node's memory budget: a pool of block-sized frames, for the cache and the stage alike.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytemuck::Zeroable;

use super::arena::Mapping;
use super::{Arena, Event, Locked, Shared, Table};
use crate::error::Result;
use crate::extent::BlockSize;
use crate::span::Span;

pub type FrameId = usize;

/// Pages are mapped into a process this many bytes at a time.
const SLAB: usize = 256 << 10;

#[derive(Zeroable)]
struct Counts {
    /// Frames from this one on have never been used.
    fresh: AtomicUsize,
    stacked: AtomicUsize,
    returned: Event,
}

pub struct Frames {
    data: Mapping,
    block: BlockSize,
    capacity: usize,
    /// Last in, first out: a light load keeps reusing a few warm frames, and the rest of the
    /// budget is never touched. The lock also covers changes to `counts`.
    free: Locked<Table<u32>>,
    counts: Shared<Counts>,
    /// How far this process has mapped the pool.
    populated: AtomicUsize,
}

impl Frames {
    pub fn new(arena: &mut Arena, block: BlockSize, capacity: usize) -> Result<Frames> {
        Ok(Frames {
            data: arena.mapping(capacity * block.bytes() as usize)?,
            block,
            capacity,
            free: Locked::new(arena.table(capacity)?, arena)?,
            counts: arena.shared()?,
            populated: AtomicUsize::new(0),
        })
    }

    pub fn block(&self) -> BlockSize {
        self.block
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Every frame that was ever taken is below this.
    pub fn high_water(&self) -> FrameId {
        self.counts.fresh.load(Relaxed)
    }

    pub fn available(&self) -> usize {
        self.capacity - self.high_water() + self.counts.stacked.load(Relaxed)
    }

    pub fn take(&self) -> Option<FrameId> {
        let free = self.free.lock();
        if let Some(top) = self.counts.stacked.load(Relaxed).checked_sub(1) {
            self.counts.stacked.store(top, Relaxed);
            return Some(free[top] as FrameId);
        }
        let fresh = Some(self.high_water()).filter(|&fresh| fresh < self.capacity)?;
        self.counts.fresh.store(fresh + 1, Relaxed);
        Some(fresh)
    }

    /// The frames will be taken again in the order given.
    pub fn give_back(&self, frames: &[FrameId]) {
        if frames.is_empty() {
            return;
        }
        let mut free = self.free.lock();
        let top = self.counts.stacked.load(Relaxed);
        for (slot, &frame) in free[top..].iter_mut().zip(frames.iter().rev()) {
            *slot = frame as u32;
        }
        self.counts.stacked.store(top + frames.len(), Relaxed);
        drop(free);
        self.counts.returned.notify();
    }

    /// Notified whenever frames come back.
    pub fn returned(&self) -> &Event {
        &self.counts.returned
    }

    #[inline]
    pub fn span(&self, frame: FrameId) -> Span<'_> {
        let len = self.block.bytes() as usize;
        if (frame + 1) * len > self.populated.load(Relaxed) {
            self.populate(frame * len, len);
        }
        self.data.span().slice(frame * len, len)
    }

    #[cold]
    fn populate(&self, offset: usize, len: usize) {
        let end = (offset + len).next_multiple_of(SLAB);
        let start = self.populated.fetch_max(end, Relaxed);
        if start < end {
            self.data.populate(start, end - start);
        }
    }
}
