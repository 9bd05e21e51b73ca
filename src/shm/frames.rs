//! The node's memory budget: a pool of block-sized frames, for the cache and the stage alike.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use bytemuck::Zeroable;

use super::pool_map::{BITMAP_CHUNK, CHUNK, PoolMap};
use super::region::{HUGE_PAGE, Region};
use super::{Arena, Event, Locked, Shared, Table};
use crate::error::Result;
use crate::extent::BlockSize;
use crate::span::Span;

pub type FrameId = usize;

/// Pages are allocated, and mapped into a process, this many bytes at a time.
const SLAB: usize = 128 << 10;
/// The fewest frames that the cache and the stage can share.
const FEWEST: usize = 16;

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
    map: PoolMap,
    block: BlockSize,
    capacity: usize,
    /// Last in, first out: a light load keeps reusing a few warm frames, and the rest of the
    /// budget is never touched. The lock also covers changes to `counts`.
    free: Locked<Table<u32>>,
    counts: Shared<Counts>,
    /// A power of two, like a block and a chunk.
    slab: usize,
    /// Which slabs have pages, and which of them this process has mapped.
    allocated: Table<AtomicBool>,
    entered: Vec<AtomicBool>,
    allocating: Locked<()>,
}

impl Frames {
    pub fn new(arena: &mut Arena, block: BlockSize, capacity: usize) -> Result<Frames> {
        let (bytes, slab) = (capacity * block.bytes() as usize, SLAB.max(block.bytes() as usize));
        let (map, ready) = PoolMap::new(arena, bytes, FEWEST * block.bytes() as usize)?;
        let frames = Frames {
            map,
            block,
            capacity,
            free: Locked::new(arena.table(capacity)?, arena)?,
            counts: arena.shared()?,
            slab,
            allocated: arena.atomics(bytes.div_ceil(slab))?,
            allocating: Locked::new((), arena)?,
            entered: (0..bytes.div_ceil(slab)).map(|_| AtomicBool::new(false)).collect(),
        };
        frames.allocated.iter().take(ready / slab).for_each(|slab| slab.store(true, Release));
        Ok(frames)
    }

    /// Where the pool lies in its arena.
    pub(super) fn offset(&self) -> u64 {
        self.map.data.range().start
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

    /// The frames that `ulimit -v` lets the pool have for now. `None` if that is all of them.
    fn reachable(&self) -> Option<usize> {
        self.map.reachable().map(|bytes| self.block.count(bytes as u64))
    }

    fn usable(&self) -> usize {
        self.reachable().unwrap_or(self.capacity)
    }

    /// The most that a cache of `capacity` may keep for now. It is more than half of what is
    /// mapped, so a full cache has the ranks map more.
    pub fn cacheable(&self, capacity: usize) -> usize {
        self.reachable().map_or(capacity, |frames| capacity.min(frames * 5 / 8))
    }

    pub fn available(&self) -> usize {
        self.usable().saturating_sub(self.high_water()) + self.counts.stacked.load(Relaxed)
    }

    /// For the stage, whose frames always come back.
    pub fn take(&self) -> Option<FrameId> {
        self.take_from(&self.free.lock())
    }

    /// For those who can do without. Their own bounds leave the stage a part of the whole pool, and
    /// this leaves it a part of one that cannot grow.
    pub fn take_optional(&self) -> Option<FrameId> {
        let free = self.free.lock();
        let is_short = self.reachable().is_some_and(|frames| self.available() <= frames / 4);
        if is_short { None } else { self.take_from(&free) }
    }

    /// The caller holds the lock on `free`.
    fn take_from(&self, free: &[u32]) -> Option<FrameId> {
        if let Some(top) = self.counts.stacked.load(Relaxed).checked_sub(1) {
            self.counts.stacked.store(top, Relaxed);
            self.counts.released.store(self.counts.released.load(Relaxed).min(top), Relaxed);
            return Some(free[top] as FrameId);
        }
        let fresh = Some(self.high_water()).filter(|&fresh| fresh < self.usable())?;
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
        let (at, slab) = (frame * len, (frame * len) >> self.slab.trailing_zeros());
        assert!(frame < self.capacity);
        if !self.entered[slab].load(Acquire) {
            self.enter(slab);
        }
        let chunk = self.map.data.start(at / CHUNK).expect("an entered slab is mapped");
        // SAFETY: the frame lies in the chunk, which stays mapped until `self` is dropped.
        unsafe { Span::from_raw(chunk.add(at % CHUNK), len) }
    }

    /// The start of the `BITMAP_CHUNK` bytes that go with the `CHUNK` that `frame` is in, and where
    /// in that chunk the frame begins. They keep their content while any of its frames is taken.
    #[inline]
    pub fn bitmaps(&self, frame: FrameId) -> (*mut u8, usize) {
        let at = frame * self.block.bytes() as usize;
        let start = self.map.bitmaps.start(at / CHUNK).unwrap_or_else(|| {
            self.reach(at / CHUNK);
            self.map.bitmaps.insist_on(at / CHUNK)
        });
        (start, at % CHUNK)
    }

    #[cold]
    fn reach(&self, chunk: usize) {
        let used = || (self.high_water() * self.block.bytes() as usize).div_ceil(CHUNK);
        self.map.reach(chunk, used, || self.free.lock_uninterrupted());
    }

    fn bytes(&self) -> usize {
        self.capacity * self.block.bytes() as usize
    }

    #[cold]
    fn enter(&self, slab: usize) {
        let range = slab * self.slab..self.bytes().min((slab + 1) * self.slab);
        self.reach(range.start / CHUNK);
        let (region, within) = self.map.data.region_of(range.clone());
        if !self.allocated[slab].load(Acquire) {
            // One rank at a time, which also leaves cores for the mover while a burst comes in.
            let _turn = self.allocating.lock_uninterrupted();
            if !self.allocated[slab].load(Acquire) {
                self.allocate(range, &region, within.start);
            }
        }
        region.enter(within);
        self.entered[slab].store(true, Release);
    }

    /// Gives pages to the slab at `range`; once the pool is in real use, a huge page to all around it.
    /// The slab begins `at` that place in `region`.
    fn allocate(&self, mut range: Range<usize>, region: &Region, at: usize) {
        let huge = range.start - range.start % HUGE_PAGE;
        let slabs = |range: Range<usize>| {
            &self.allocated[range.start / self.slab..range.end.div_ceil(self.slab)]
        };
        if huge > 0
            && huge + HUGE_PAGE <= self.bytes()
            && !slabs(huge..huge + HUGE_PAGE).iter().any(|slab| slab.load(Relaxed))
            && region.allocate_huge(at - (range.start - huge))
        {
            range = huge..huge + HUGE_PAGE;
        } else {
            region.allocate(at..at + range.len());
        }
        slabs(range).iter().for_each(|slab| slab.store(true, Release));
    }

    /// Gives pages to one more slab among the next `count` frames to be taken, if any lacks them.
    /// Returns whether it did.
    pub fn prepare_fresh(&self, count: usize) -> bool {
        let (len, first) = (self.block.bytes() as usize, self.high_water());
        let fresh = count.saturating_sub(self.counts.stacked.load(Relaxed));
        let mut slabs =
            (first * len).div_ceil(self.slab)..(first + fresh).min(self.usable()) * len / self.slab;
        slabs
            .find(|&slab| !self.allocated[slab].load(Acquire))
            .map(|slab| self.enter(slab))
            .is_some()
    }

    /// For a rank that is done with the pool, and has time to spare.
    pub fn leave(&self) {
        if self.high_water() > 0 {
            self.map.data.leave();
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
            let bytes = run[0] as usize * len..(run[0] as usize + run.len()) * len;
            if least == 0 {
                let [first, end] = [bytes.start.div_ceil(CHUNK), bytes.end / CHUNK];
                self.map.bitmaps.free(first * BITMAP_CHUNK..end * BITMAP_CHUNK);
            }
            self.map.data.free(bytes);
        }
    }
}
