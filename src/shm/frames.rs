//! The node's memory budget: a pool of block-sized frames, for the cache and the stage alike.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use bytemuck::Zeroable;

use super::region::{HUGE_PAGE, Region};
use super::{Arena, Event, Locked, Shared, Table};
use crate::error::Result;
use crate::extent::BlockSize;
use crate::span::Span;

pub type FrameId = usize;

/// Pages are allocated, and mapped into a process, this many bytes at a time.
const SLAB: usize = 128 << 10;

#[derive(Zeroable)]
struct Counts {
    /// Frames from this one on have never been used.
    fresh: AtomicUsize,
    stacked: AtomicUsize,
    /// The frames at the bottom of the stack whose pages have been released.
    released: AtomicUsize,
    returned: Event,
}

pub struct Frames {
    data: Region,
    block: BlockSize,
    capacity: usize,
    /// Last in, first out: a light load keeps reusing a few warm frames, and the rest of the
    /// budget is never touched. The lock also covers changes to `counts`.
    free: Locked<Table<u32>>,
    counts: Shared<Counts>,
    slab: usize,
    /// Which slabs have pages, and which of them this process has mapped.
    allocated: Table<AtomicBool>,
    entered: Vec<AtomicBool>,
    allocating: Locked<()>,
}

impl Frames {
    pub fn new(arena: &mut Arena, block: BlockSize, capacity: usize) -> Result<Frames> {
        let (bytes, slab) = (capacity * block.bytes() as usize, SLAB.max(block.bytes() as usize));
        let data = arena.region(bytes, HUGE_PAGE)?;
        let ready = arena.claim_ready(&data) / slab;
        let frames = Frames {
            data,
            block,
            capacity,
            free: Locked::new(arena.table(capacity)?, arena)?,
            counts: arena.shared()?,
            slab,
            allocated: arena.atomics(bytes.div_ceil(slab))?,
            allocating: Locked::new((), arena)?,
            entered: (0..bytes.div_ceil(slab)).map(|_| AtomicBool::new(false)).collect(),
        };
        frames.allocated.iter().take(ready).for_each(|slab| slab.store(true, Release));
        Ok(frames)
    }

    /// Where the pool lies in its arena.
    pub(super) fn offset(&self) -> u64 {
        self.data.offset()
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
            self.counts.released.store(self.counts.released.load(Relaxed).min(top), Relaxed);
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

    /// Whether somebody has kept the pool locked for all of `patience`.
    pub fn is_stuck(&self, patience: Duration) -> bool {
        self.free.is_stuck(patience)
    }

    /// Notified whenever frames come back.
    pub fn returned(&self) -> &Event {
        &self.counts.returned
    }

    #[inline]
    pub fn span(&self, frame: FrameId) -> Span<'_> {
        let len = self.block.bytes() as usize;
        let slab = frame * len / self.slab;
        if !self.entered[slab].load(Acquire) {
            self.enter(slab);
        }
        self.data.span().slice(frame * len, len)
    }

    #[cold]
    fn enter(&self, slab: usize) {
        let range = slab * self.slab..self.data.span().len().min((slab + 1) * self.slab);
        if !self.allocated[slab].load(Acquire) {
            // One rank at a time, which also leaves cores for the mover while a burst comes in.
            let _turn = self.allocating.lock_uninterrupted();
            if !self.allocated[slab].load(Acquire) {
                self.allocate(range.clone());
            }
        }
        self.data.enter(range);
        self.entered[slab].store(true, Release);
    }

    /// Gives pages to the slab at `range`; once the pool is in real use, a huge page to all around it.
    fn allocate(&self, mut range: Range<usize>) {
        let huge = range.start - range.start % HUGE_PAGE;
        let slabs = |range: Range<usize>| {
            &self.allocated[range.start / self.slab..range.end.div_ceil(self.slab)]
        };
        if huge > 0
            && huge + HUGE_PAGE <= self.data.span().len()
            && !slabs(huge..huge + HUGE_PAGE).iter().any(|slab| slab.load(Relaxed))
            && self.data.allocate_huge(huge)
        {
            range = huge..huge + HUGE_PAGE;
        } else {
            self.data.allocate(range.clone());
        }
        slabs(range).iter().for_each(|slab| slab.store(true, Release));
    }

    /// Gives pages to one more slab among the next `count` frames to be taken, if any lacks them.
    /// Returns whether it did.
    pub fn prepare_fresh(&self, count: usize) -> bool {
        let (len, first) = (self.block.bytes() as usize, self.high_water());
        let fresh = count.saturating_sub(self.counts.stacked.load(Relaxed));
        let mut slabs =
            (first * len).div_ceil(self.slab)..(first + fresh).min(self.capacity) * len / self.slab;
        slabs
            .find(|&slab| !self.allocated[slab].load(Acquire))
            .map(|slab| self.enter(slab))
            .is_some()
    }

    /// For a rank that is done with the pool, and has time to spare.
    pub fn leave(&self) {
        if self.high_water() > 0 {
            self.data.leave();
        }
    }

    /// The memory that the pool takes now.
    pub fn resident_bytes(&self) -> u64 {
        let (used, released) = (self.high_water(), self.counts.released.load(Relaxed));
        let end = if released == 0 { self.allocated_end() } else { used };
        (end.saturating_sub(released) as u64 * self.block.bytes())
            .next_multiple_of(self.slab as u64)
    }

    /// The frames from here on have no pages.
    fn allocated_end(&self) -> FrameId {
        let (used, len) = (self.high_water(), self.block.bytes() as usize);
        let first = (used * len).div_ceil(self.slab);
        let ahead = self.allocated[first..].iter().take_while(|slab| slab.load(Relaxed)).count();
        ((first + ahead) * self.slab / len).min(self.capacity)
    }

    /// Returns the free frames' pages to the system.
    pub fn release(&self) {
        self.release_runs(0);
    }

    /// Likewise, but only in long runs. Done between the last writes of a close, this overlaps the
    /// devices' work instead of following it.
    pub fn trim(&self) {
        self.release_runs(SLAB);
    }

    fn release_runs(&self, least: usize) {
        // Held throughout, so that no frame is taken and filled before its pages go.
        let free = self.free.lock_uninterrupted();
        let (top, len) = (self.counts.stacked.load(Relaxed), self.block.bytes() as usize);
        let mut frames = free[self.counts.released.swap(top, Relaxed)..top].to_vec();
        if !frames.is_empty() {
            frames.extend(self.high_water() as u32..self.allocated_end() as u32);
        }
        frames.sort_unstable();
        for run in frames.chunk_by(|a, b| a + 1 == *b).filter(|run| run.len() * len >= least) {
            self.data.free(run[0] as usize * len..(run[0] as usize + run.len()) * len);
        }
    }
}
