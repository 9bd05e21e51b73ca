//! The write-behind buffer: blocks in the node's shared memory, with their staged bytes marked.
//!
//! Bytes only ever move down, from here to flash to the home file, and leave a level only once
//! the next has them. So a read that looks at the levels from the top misses no write.
//!
//! Until a file's first write, the stage instead carries *copies* of critical reads to flash.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::coverage::Coverage;
use crate::clock::Moment;
use crate::comm::{Arena, BlockIndex, FrameId, Frames, Locked, Shared, Table};
use crate::error::Result;
use crate::extent::{BlockId, BlockSize, Extent, Rank};
use crate::signals;
use crate::span::{Piece, copy_all};

/// Bound the time and the memory that one haul takes.
const HAUL_PIECES: usize = 1 << 16;
const HAUL_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Slot {
    in_use: u32,
    /// Staged bytes. The bitmap is only meaningful between none and all.
    filled: u32,
    /// A bit of the bitmap stands for 2^grain bytes.
    grain: u32,
    /// Ranks that are copying into the frame.
    pins: u32,
    /// Counts writes, so that one made during a haul keeps the block here.
    version: u32,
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
    coverage: Coverage,
    /// Blocks that have become full since the mover last asked.
    completed: Table<BlockId>,
    block: BlockSize,
}

impl State {
    fn mark(&mut self, frame: FrameId, extent: Extent) {
        let size = self.block.bytes() as u32;
        let slot = &mut self.slots[frame];
        if slot.filled == size {
            return;
        }
        if extent.len as u32 == size {
            slot.filled = size;
        } else {
            let start = self.block.within(extent.offset);
            let bytes = start..start + extent.len as usize;
            if slot.filled == 0 {
                slot.grain = self.coverage.clear(frame, &bytes);
            }
            slot.filled += self.coverage.mark(frame, &mut slot.grain, bytes);
        }
        let count = &mut self.header[0].completed;
        if slot.filled == size && (*count as usize) < self.completed.len() {
            self.completed[*count as usize] = self.block.of(extent.offset);
            *count += 1;
        }
    }

    /// Visits the staged parts of `extent`, which lies in the block in `frame`.
    fn staged(&self, frame: FrameId, extent: Extent, mut visit: impl FnMut(Extent)) {
        let start = self.block.within(extent.offset);
        match u64::from(self.slots[frame].filled) {
            0 => {}
            filled if filled == self.block.bytes() => visit(extent),
            _ => {
                let grain = self.slots[frame].grain;
                for run in self.coverage.marked(frame, grain, start..start + extent.len as usize) {
                    visit(Extent::new(
                        extent.offset + (run.start - start) as u64,
                        run.len() as u64,
                    ));
                }
            }
        }
    }
}

/// Staged bytes on their way down. They stay readable here until released.
#[derive(Default)]
pub struct Haul<'a> {
    /// In file order.
    pub pieces: Vec<Piece<'a>>,
    /// For each piece, the last rank to write its block.
    pub writers: Vec<Rank>,
    frames: Vec<(FrameId, u32)>,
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
        let state = State {
            header: arena.table(1)?,
            index: BlockIndex::new(arena, capacity)?,
            slots: arena.table(capacity)?,
            coverage: Coverage::new(arena, block, capacity)?,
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
                state.mark(frame, piece.extent());
                end = end.max(piece.end());
            }
            let slot = &mut state.slots[frame];
            *slot = Slot {
                pins: slot.pins - 1,
                version: slot.version.wrapping_add(1),
                writer: writer as u32,
                ..*slot
            };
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
            self.place(frame, piece.extent()).span.copy_from(piece.span);
            state.mark(frame, piece.extent());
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

    pub fn pending_end(&self) -> u64 {
        self.state.lock_uninterrupted().header[0].pending_end
    }

    /// Records where the data below the stage ends. Staged data may still end later.
    pub fn set_pending_end(&self, end: u64) {
        let mut state = self.state.lock_uninterrupted();
        let staged = if self.blocks() > 0 { state.header[0].pending_end } else { 0 };
        state.header[0].pending_end = end.max(staged);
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
        let in_use = (0..self.frames.high_water()).filter(|&frame| state.slots[frame].in_use != 0);
        let mut blocks: Vec<BlockId> = in_use.map(|frame| state.index.block(frame)).collect();
        drop(state);
        blocks.sort_unstable();
        blocks
    }

    /// The staged bytes of as many of the sorted `blocks` as one haul takes, and how many that is.
    pub fn haul(&self, blocks: &[BlockId]) -> (Haul<'_>, usize) {
        let (state, mut haul, mut taken) = (self.state.lock_uninterrupted(), Haul::default(), 0);
        let mut parts = Vec::new();
        for &block in blocks.iter().take(state.block.count(HAUL_BYTES)) {
            if parts.len() >= HAUL_PIECES {
                break;
            }
            taken += 1;
            let Some(frame) = state.index.get(block) else { continue };
            let slot = state.slots[frame];
            state.staged(frame, state.block.extent(block), |extent| parts.push((frame, extent)));
            haul.writers.resize(parts.len(), slot.writer as Rank);
            haul.frames.push((frame, slot.version));
        }
        // Outside the lock, as a frame may have to be mapped first.
        drop(state);
        haul.pieces = parts.into_iter().map(|(frame, extent)| self.place(frame, extent)).collect();
        (haul, taken)
    }

    /// Frees the blocks of a haul that is stored below, but for those written since.
    pub fn release(&self, haul: Haul<'_>) {
        let mut state = self.state.lock_uninterrupted();
        let mut freed = Vec::with_capacity(haul.frames.len());
        for (frame, version) in haul.frames {
            let slot = &mut state.slots[frame];
            if slot.version == version && slot.pins == 0 {
                slot.in_use = 0;
                state.index.remove(frame);
                freed.push(frame);
            }
        }
        self.blocks.fetch_sub(freed.len(), SeqCst);
        drop(state);
        self.frames.give_back(&freed);
    }
}
