//! The write-behind buffer: blocks in the node's shared memory, with their staged bytes marked.
//!
//! Bytes only ever move down, from here to flash to the home file, and leave a level only once
//! the next has them. So a read that looks at the levels from the top misses no write.
//!
//! A byte that the next level has is no longer staged, whatever was written beside it meanwhile.
//! Another node or open may overwrite it there, and a second trip would undo that.
//!
//! Until a file's first write, the stage instead carries *copies* of critical reads to flash.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use rangemap::RangeSet;

use super::coverage::{Coverage, Fill};
use crate::clock::Moment;
use crate::error::Result;
use crate::extent::{BlockId, BlockSize, Extent, Rank};
use crate::shm::{Arena, BlockIndex, FrameId, Frames, Guard, Locked, Shared, Table};
use crate::signals;
use crate::span::{Piece, Span, copy_all, reach};

/// Bound the time and the memory that one batch takes.
const BATCH_PIECES: usize = 1 << 16;
const BATCH_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Slot {
    in_use: u32,
    staged: Fill,
    /// Set from the start of a batch that takes the block until its release.
    in_flight: u32,
    /// What has been staged since that batch began.
    rewritten: Fill,
    /// Ranks that are copying into the frame.
    pins: u32,
    writer: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    /// Blocks in `completed`.
    completed: u64,
    /// The end of the last byte that the home file may still lack.
    pending_end: u64,
    /// Copies of reads that began before this are refused.
    copies_from: Moment,
}

struct State {
    header: Table<Header>,
    index: BlockIndex,
    slots: Table<Slot>,
    staged: Coverage,
    rewritten: Coverage,
    /// Blocks that have become full since the mover last asked.
    completed: Table<BlockId>,
    block: BlockSize,
}

impl State {
    fn within(&self, extent: Extent) -> Range<usize> {
        let start = self.block.within(extent.offset);
        start..start + extent.len as usize
    }

    fn mark(&mut self, frame: FrameId, bytes: Range<usize>) {
        let slot = &mut self.slots[frame];
        if slot.in_flight != 0 {
            self.rewritten.add(frame, &mut slot.rewritten, bytes.clone());
        }
        let count = &mut self.header[0].completed;
        if self.staged.add(frame, &mut slot.staged, bytes)
            && (*count as usize) < self.completed.len()
        {
            self.completed[*count as usize] = self.index.block(frame);
            *count += 1;
        }
    }

    /// Visits the staged parts of `extent`, which lies in the block in `frame`.
    fn staged(&self, frame: FrameId, extent: Extent, mut visit: impl FnMut(Extent)) {
        let start = self.block.extent(self.block.of(extent.offset)).offset;
        self.staged.visit(frame, self.slots[frame].staged, self.within(extent), |run| {
            visit(Extent::new(start + run.start as u64, run.len() as u64))
        });
    }

    /// Ends the flight of the block in `frame`. What was written during it stays staged, and so does
    /// what it took of the sorted `unstored`.
    fn end_flush(&mut self, frame: FrameId, unstored: &[Extent]) {
        let (slot, whole) = (self.slots[frame], self.block.extent(self.index.block(frame)));
        assert!(slot.in_use != 0 && slot.in_flight != 0, "{whole} was released twice");
        let mut dirty = Vec::new();
        self.rewritten.visit(frame, slot.rewritten, self.within(whole), |run| dirty.push(run));
        let first = unstored.partition_point(|extent| extent.end() <= whole.offset);
        for extent in unstored[first..].iter().take_while(|extent| extent.offset < whole.end()) {
            self.staged(frame, extent.intersect(whole), |part| dirty.push(self.within(part)));
        }
        self.slots[frame] =
            Slot { staged: Fill::zeroed(), in_flight: 0, rewritten: Fill::zeroed(), ..slot };
        dirty.into_iter().for_each(|bytes| self.mark(frame, bytes));
    }

    fn unmark(&mut self, frame: FrameId, unwanted: &RangeSet<u64>) {
        let whole = self.block.extent(self.index.block(frame));
        if !unwanted.overlaps(&whole.range()) {
            return;
        }
        let range = whole.range();
        let wanted = unwanted.gaps(&range).map(|gap| Extent::between(gap.start, gap.end));
        let wanted: Vec<_> = wanted.map(|extent| self.within(extent)).collect();
        let slot = &mut self.slots[frame];
        self.staged.retain(frame, &mut slot.staged, &wanted);
        self.rewritten.retain(frame, &mut slot.rewritten, &wanted);
    }

    fn frames_in_use(&self, high_water: FrameId) -> impl Iterator<Item = FrameId> {
        (0..high_water).filter(|&frame| self.slots[frame].in_use != 0)
    }
}

/// Staged bytes on their way down. They stay readable here until released.
#[derive(Default)]
#[must_use = "its blocks stay in flight until it is released"]
pub struct FlushBatch<'a> {
    /// In file order.
    pub pieces: Vec<Piece<'a>>,
    /// For each piece, the last rank to write its block.
    pub writers: Vec<Rank>,
    frames: Vec<FrameId>,
}

/// What one call to `put` did.
pub struct Put {
    pub pieces: usize,
    pub was_empty: bool,
    /// Full blocks that the mover has not been told of.
    pub completed: usize,
}

pub struct Stage {
    state: Locked<State>,
    /// Changed under the lock.
    blocks: Shared<AtomicUsize>,
    frames: Arc<Frames>,
}

impl Stage {
    pub fn new(arena: &mut Arena, frames: Arc<Frames>) -> Result<Stage> {
        let (block, capacity) = (frames.block(), frames.capacity());
        let [staged, rewritten] = Coverage::pair(&frames);
        let state = State {
            header: arena.table(1)?,
            index: BlockIndex::new(arena, capacity)?,
            slots: arena.table(capacity)?,
            staged,
            rewritten,
            completed: arena.table(capacity)?,
            block,
        };
        Ok(Stage { state: Locked::new(state, arena)?, blocks: arena.shared()?, frames })
    }

    pub fn blocks(&self) -> usize {
        self.blocks.load(SeqCst)
    }

    /// Whether a lock that the mover needs has stayed taken for all of `patience`.
    pub fn is_stuck(&self, patience: Duration) -> bool {
        self.state.is_stuck(patience) || self.frames.is_stuck(patience)
    }

    fn by_block<'p, 'a>(
        &self,
        pieces: &'p [Piece<'a>],
    ) -> impl Iterator<Item = (BlockId, &'p [Piece<'a>])> {
        let block = self.frames.block();
        let groups = pieces.chunk_by(move |a, b| block.of(a.offset) == block.of(b.offset));
        groups.map(move |group| (block.of(group[0].offset), group))
    }

    /// The part of `frame` that holds `extent`.
    fn place(&self, frame: FrameId, extent: Extent) -> Piece<'_> {
        let span = self
            .frames
            .span(frame)
            .slice(self.frames.block().within(extent.offset), extent.len as usize);
        Piece { offset: extent.offset, span }
    }

    fn frame_for(&self, state: &mut State, block: BlockId, limit: usize) -> Option<FrameId> {
        state.index.get(block).or_else(|| {
            let frame = (self.blocks() < limit).then(|| self.frames.take())??;
            state.index.insert(block, frame);
            state.slots[frame] = Slot { in_use: 1, ..Slot::zeroed() };
            self.blocks.fetch_add(1, SeqCst);
            Some(frame)
        })
    }

    /// Stages as many of `pieces` as fit in `limit` blocks. None may cross a block boundary.
    pub fn put<'a>(&'a self, pieces: &[Piece<'a>], writer: Rank, limit: usize) -> Put {
        let (_signals, mut placed) = (signals::defer(), Vec::new());
        let mut state = self.state.lock_uninterrupted();
        let was_empty = self.blocks() == 0;
        for (block, group) in self.by_block(pieces) {
            let Some(frame) = self.frame_for(&mut state, block, limit) else { break };
            state.slots[frame].pins += 1;
            placed.push((frame, group));
        }
        drop(state);

        let mut copies = Vec::with_capacity(pieces.len());
        for &(frame, group) in &placed {
            let copy = |piece: &Piece<'a>| [self.place(frame, piece.extent()).span, piece.span];
            copies.extend(group.iter().map(copy));
        }
        copy_all(&copies);

        let mut state = self.state.lock_uninterrupted();
        let (mut count, mut end) = (0, state.header[0].pending_end);
        for &(frame, group) in &placed {
            for piece in group {
                let bytes = state.within(piece.extent());
                state.mark(frame, bytes);
                end = end.max(piece.end());
            }
            let slot = &mut state.slots[frame];
            (slot.pins, slot.writer) = (slot.pins - 1, writer as u32);
            count += group.len();
        }
        state.header[0].pending_end = end;
        Put { pieces: count, was_empty, completed: state.header[0].completed as usize }
    }

    /// Stages copies of what a read that began at `begun` found, as far as there is room.
    pub fn put_copies(&self, pieces: &[Piece<'_>], reader: Rank, begun: Moment, limit: usize) {
        // All under the lock, so that none lands after `accept_copies` has shut them out.
        let mut state = self.state.lock_uninterrupted();
        if begun < state.header[0].copies_from {
            return;
        }
        for piece in pieces.iter().flat_map(|piece| piece.cut(self.frames.block().bytes())) {
            let Some(frame) =
                self.frame_for(&mut state, self.frames.block().of(piece.offset), limit)
            else {
                break;
            };
            let mut staged = 0;
            state.staged(frame, piece.extent(), |part| staged += part.len);
            // Unlike a write, a second copy is no reason for a second trip.
            if staged == piece.bytes() {
                continue;
            }
            self.place(frame, piece.extent()).span.copy_from(piece.span);
            let bytes = state.within(piece.extent());
            state.mark(frame, bytes);
            state.slots[frame].writer = reader as u32;
        }
    }

    pub fn copies_from(&self) -> Moment {
        self.state.lock_uninterrupted().header[0].copies_from
    }

    pub fn accept_copies(&self, from: Moment) {
        self.state.lock_uninterrupted().header[0].copies_from = from;
    }

    /// Fills the staged parts of `pieces`, and returns the other parts.
    pub fn read<'a>(&self, pieces: &[Piece<'a>]) -> Vec<Piece<'a>> {
        let (state, block) = (self.state.lock_uninterrupted(), self.frames.block());
        let mut missing = Vec::new();
        for piece in pieces {
            let mut done = piece.offset;
            let mut miss = |gap: Extent| missing.extend((!gap.is_empty()).then(|| piece.part(gap)));
            for id in block.covering(piece.extent()) {
                let Some(frame) = state.index.get(id) else { continue };
                state.staged(frame, piece.extent().intersect(block.extent(id)), |extent| {
                    miss(Extent::between(done, extent.offset));
                    piece.part(extent).span.copy_from(self.place(frame, extent).span);
                    done = extent.end();
                });
            }
            miss(Extent::between(done, piece.end()));
        }
        missing
    }

    /// Whether any block that `pieces` touch is here.
    pub fn holds_any(&self, pieces: &[Piece<'_>]) -> bool {
        self.blocks() > 0 && {
            let state = self.state.lock_uninterrupted();
            pieces
                .iter()
                .flat_map(|piece| state.block.covering(piece.extent()))
                .any(|id| state.index.get(id).is_some())
        }
    }

    /// The blocks here that `extent` touches, in file order.
    pub fn list_in(&self, extent: Extent) -> Vec<BlockId> {
        let block = self.frames.block();
        if block.count(extent.len) > self.frames.high_water() {
            let is_in = |id: &BlockId| !block.extent(*id).intersect(extent).is_empty();
            return self.list().into_iter().filter(is_in).collect();
        }
        let state = self.state.lock_uninterrupted();
        block.covering(extent).filter(|&id| state.index.get(id).is_some()).collect()
    }

    pub fn holds_any_in(&self, extent: Extent) -> bool {
        self.blocks() > 0 && !self.list_in(extent).is_empty()
    }

    /// Whether `extent` has partly staged blocks, beyond the two at its ends.
    pub fn has_gaps_in(&self, extent: Extent) -> bool {
        let (blocks, state) = (self.list_in(extent), self.state.lock_uninterrupted());
        let frames = blocks.into_iter().filter_map(|id| state.index.get(id));
        frames.filter(|&it| u64::from(state.slots[it].staged.bytes) < state.block.bytes()).count()
            > 2
    }

    /// The number of separate runs that are staged in `block`.
    pub fn runs_in(&self, block: BlockId) -> usize {
        let (state, mut runs) = (self.state.lock_uninterrupted(), 0);
        if let Some(frame) = state.index.get(block) {
            state.staged(frame, state.block.extent(block), |_| runs += 1);
        }
        runs
    }

    pub fn pending_end(&self) -> u64 {
        self.state.lock_uninterrupted().header[0].pending_end
    }

    /// Records where the data below the stage ends. Staged data may still end later.
    pub fn set_pending_end(&self, end: u64) {
        let mut state = self.state.lock_uninterrupted();
        let mut staged_end = 0;
        if self.blocks() > 0 {
            let in_use = state.frames_in_use(self.frames.high_water());
            let filled = in_use.filter(|&frame| state.slots[frame].staged.bytes > 0);
            if let Some(frame) = filled.max_by_key(|&frame| state.index.block(frame)) {
                let whole = state.block.extent(state.index.block(frame));
                state.staged(frame, whole, |extent| staged_end = extent.end());
            }
        }
        state.header[0].pending_end = end.max(staged_end);
    }

    /// The blocks that have become full since the last call.
    pub fn take_completed(&self) -> Vec<BlockId> {
        let mut state = self.state.lock_uninterrupted();
        let count = std::mem::take(&mut state.header[0].completed);
        state.completed[..count as usize].to_vec()
    }

    /// Every block here, in file order.
    pub fn list(&self) -> Vec<BlockId> {
        let state = self.state.lock_uninterrupted();
        let in_use = state.frames_in_use(self.frames.high_water());
        let mut blocks: Vec<BlockId> = in_use.map(|frame| state.index.block(frame)).collect();
        drop(state);
        blocks.sort_unstable();
        blocks
    }

    /// The staged bytes of as many of the sorted `blocks` as one batch takes, and how many that is.
    pub fn begin_flush(&self, blocks: &[BlockId]) -> (FlushBatch<'_>, usize) {
        let (mut state, mut batch, mut taken) =
            (self.state.lock_uninterrupted(), FlushBatch::default(), 0);
        let mut parts = Vec::new();
        for &block in blocks.iter().take(state.block.count(BATCH_BYTES)) {
            if parts.len() >= BATCH_PIECES {
                break;
            }
            taken += 1;
            let Some(frame) = state.index.get(block) else { continue };
            let slot = state.slots[frame];
            assert!(slot.in_flight == 0, "two batches took block {}", block.0);
            state.slots[frame].in_flight = 1;
            state.staged(frame, state.block.extent(block), |extent| parts.push((frame, extent)));
            batch.writers.resize(parts.len(), slot.writer as Rank);
            batch.frames.push(frame);
        }
        // Outside the lock, as a frame may have to be mapped first.
        drop(state);
        batch.pieces = parts.into_iter().map(|(frame, extent)| self.place(frame, extent)).collect();
        (batch, taken)
    }

    /// Zeroes the gaps in `group`, which are neighbours in a batch, and returns their whole span.
    /// The gaps stay unstaged. A block of `zeros` stands in for each that has none of the pieces.
    /// `None` if a rank has begun to write in one of the others since the batch was taken.
    pub fn pad<'a>(&'a self, group: &[Piece<'_>], zeros: Span<'a>) -> Option<Vec<Piece<'a>>> {
        // Held throughout, so that no rank begins to.
        let (state, span) = (self.state.lock_uninterrupted(), reach(group));
        let (mut padded, mut blocks) = (Vec::new(), self.by_block(group).peekable());
        for id in state.block.covering(span) {
            let extent = state.block.extent(id).intersect(span);
            let Some((_, pieces)) = blocks.next_if(|&(next, _)| next == id) else {
                padded.push(Piece {
                    offset: extent.offset,
                    span: zeros.slice(0, extent.len as usize),
                });
                continue;
            };
            let is_untouched = |&frame: &FrameId| {
                state.slots[frame].pins == 0 && state.slots[frame].rewritten.bytes == 0
            };
            let whole = self.place(state.index.get(id).filter(is_untouched)?, extent);
            let ends = [extent.offset].into_iter().chain(pieces.iter().map(|piece| piece.end()));
            let starts = pieces.iter().map(|piece| piece.offset).chain([extent.end()]);
            ends.zip(starts)
                .for_each(|(end, start)| whole.part(Extent::between(end, start)).span.zero());
            padded.push(whole);
        }
        Some(padded)
    }

    /// Drops the staged bytes in `extents`.
    pub fn discard(&self, extents: impl IntoIterator<Item = Extent>) {
        let ranges = extents.into_iter().filter(|extent| !extent.is_empty()).map(Extent::range);
        let unwanted = RangeSet::from_iter(ranges);
        let mut state = self.state.lock_uninterrupted();
        let frames: Vec<_> = state.frames_in_use(self.frames.high_water()).collect();
        frames.iter().for_each(|&frame| state.unmark(frame, &unwanted));
        self.free_unused(state, frames);
    }

    /// Unstages a batch's bytes, but for those in the sorted `unstored` and those written again since.
    pub fn release(&self, batch: FlushBatch<'_>, unstored: &[Extent]) {
        let mut state = self.state.lock_uninterrupted();
        batch.frames.iter().for_each(|&frame| state.end_flush(frame, unstored));
        self.free_unused(state, batch.frames);
    }

    /// Gives back those of `frames` that hold nothing, and that nobody is using.
    fn free_unused(&self, mut state: Guard<'_, State>, mut frames: Vec<FrameId>) {
        frames.retain(|&frame| {
            let Slot { staged, pins, in_flight, .. } = state.slots[frame];
            staged.bytes == 0 && pins == 0 && in_flight == 0
        });
        for &frame in &frames {
            state.slots[frame].in_use = 0;
            state.index.remove(frame);
        }
        self.blocks.fetch_sub(frames.len(), SeqCst);
        drop(state);
        self.frames.give_back(&frames);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_never_zeroes_a_write_that_came_after_the_batch() {
        let (arena, block) =
            (&mut Arena::create().unwrap(), crate::settings::Settings::default().block_size);
        let frames = Arc::new(Frames::new(arena, block, 4).unwrap());
        let stage = Stage::new(arena, frames).unwrap();
        let put = |offset| stage.put(&[Piece::new(offset, &mut [7; 8])], 0, 4).pieces;
        assert_eq!(put(0) + put(16), 2);
        let (batch, mut zeros) = (stage.begin_flush(&stage.list()).0, [0; 8]);
        assert_eq!(reach(&stage.pad(&batch.pieces, Span::new(&mut zeros)).unwrap()).len, 24);
        assert_eq!(put(8), 1);
        assert!(stage.pad(&batch.pieces, Span::new(&mut zeros)).is_none());
        stage.release(batch, &[]);
        let mut found = [0; 8];
        assert!(stage.read(&[Piece::new(8, &mut found)]).is_empty());
        assert_eq!(found, [7; 8]);
    }
}
