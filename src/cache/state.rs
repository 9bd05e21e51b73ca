//! The cache's shared tables: which frame holds which block, and how far its loading has got.
//!
//! A frame is held by the policy, by pins, or as read-ahead, and is freed when nothing holds it.
//! So the policy never has to work around blocks that are in use or about to be.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::policy::{Outcome, Replacement};
use crate::clock::Moment;
use crate::error::Result;
use crate::extent::{BlockId, Extent};
use crate::settings::Policy;
use crate::shm::{Arena, BlockIndex, FrameId, Frames, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Has a frame, and waits for any rank to load it.
    Wanted,
    /// Waits for its turn to be read ahead.
    Queued,
    Loading,
    Ready,
    Failed,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Slot {
    /// When the read that loaded it began.
    read_at: Moment,
    pins: u32,
    phase: u8,
    /// Whether the index leads here. An invalidated block lives on for its pins alone.
    listed: u8,
    /// Whether the policy holds it.
    kept: u8,
    /// Whether it was read ahead and nobody has asked for it yet. The policy has not met it.
    ahead: u8,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    listed: usize,
    /// How far the ranks have got in loading the present round.
    cursor: BlockId,
    /// The slots that are `ahead`.
    ahead: usize,
}

/// When a reference is made, and which blocks it may not evict.
#[derive(Clone, Copy)]
pub struct Reference {
    pub now: Moment,
    pub protected_since: Moment,
}

pub struct State {
    header: Table<Header>,
    index: BlockIndex,
    slots: Table<Slot>,
    replacement: Replacement,
    /// For kept and read-ahead blocks together, so that the stage always finds its reserve.
    capacity: usize,
    frames: Arc<Frames>,
}

impl State {
    pub fn new(
        arena: &mut Arena,
        frames: Arc<Frames>,
        policy: Policy,
        capacity: usize,
    ) -> Result<State> {
        Ok(State {
            header: arena.table(1)?,
            index: BlockIndex::new(arena, frames.capacity())?,
            slots: arena.table(frames.capacity())?,
            replacement: Replacement::new(arena, policy, capacity)?,
            capacity,
            frames,
        })
    }

    pub fn blocks(&self) -> usize {
        self.header[0].listed
    }

    pub fn phase(&self, frame: FrameId) -> Phase {
        [Phase::Wanted, Phase::Queued, Phase::Loading, Phase::Ready, Phase::Failed]
            [usize::from(self.slots[frame].phase)]
    }

    /// Pins `block`, giving it a frame if it has none. With no `reference`, the policy is not
    /// told, and a new block lasts only as long as its pins. `None` if no frame is free.
    pub fn pin(&mut self, block: BlockId, reference: Option<Reference>) -> Option<FrameId> {
        let outcome =
            reference.map(|at| self.replacement.reference(block, at.now, at.protected_since));
        if let Some(Outcome::Admitted { evicted: Some(evicted) }) = outcome {
            self.let_go(evicted);
        }
        let Some(frame) = self.index.get(block).or_else(|| self.list(block)) else {
            self.replacement.remove(block);
            return None;
        };
        self.slots[frame].pins += 1;
        self.end_ahead(frame);
        self.slots[frame].kept |= u8::from(matches!(outcome, Some(Outcome::Admitted { .. })));
        if self.replacement.cached() + self.blocks_ahead() > self.frames.cacheable(self.capacity) {
            self.shrink(1, 0);
        }
        Some(frame)
    }

    fn list(&mut self, block: BlockId) -> Option<FrameId> {
        let frame = self.frames.take_optional()?;
        self.index.insert(block, frame);
        self.slots[frame] = Slot { listed: 1, phase: Phase::Wanted as u8, ..Slot::zeroed() };
        self.header[0].listed += 1;
        Some(frame)
    }

    fn end_ahead(&mut self, frame: FrameId) {
        self.header[0].ahead -= usize::from(std::mem::take(&mut self.slots[frame].ahead));
    }

    pub fn blocks_ahead(&self) -> usize {
        self.header[0].ahead
    }

    /// Whether `block` is here, or somebody has taken on loading it.
    pub fn is_on_its_way(&self, block: BlockId) -> bool {
        self.index.get(block).is_some_and(|frame| self.phase(frame) != Phase::Wanted)
    }

    /// Claims a wanted `block`, or gives an absent one a pinned frame. That costs a cached block if
    /// there are `most_cached` of those, or the two kinds together fill the cache.
    pub fn queue(&mut self, block: BlockId, most_cached: usize) -> Option<FrameId> {
        if let Some(frame) = self.index.get(block) {
            return self.claim(frame).then_some(frame);
        }
        let cached = self.replacement.cached();
        if cached >= most_cached
            || cached + self.blocks_ahead() >= self.frames.cacheable(self.capacity)
        {
            self.shrink(1, 0);
        }
        let frame = self.list(block)?;
        self.slots[frame] =
            Slot { pins: 1, phase: Phase::Queued as u8, ahead: 1, ..self.slots[frame] };
        self.header[0].ahead += 1;
        Some(frame)
    }

    /// The block that a queued frame is for.
    pub fn block_in(&self, frame: FrameId) -> BlockId {
        self.index.block(frame)
    }

    pub fn frame_of(&self, block: BlockId) -> Option<FrameId> {
        self.index.get(block)
    }

    pub fn read_at(&self, frame: FrameId) -> Moment {
        self.slots[frame].read_at
    }

    /// The frames of the blocks that overlap `extent`, in no order.
    fn frames_in(&self, extent: Extent) -> Vec<FrameId> {
        let block = self.frames.block();
        if block.count(extent.len) <= self.frames.high_water() {
            return block.covering(extent).filter_map(|id| self.index.get(id)).collect();
        }
        let overlaps = |frame| !block.extent(self.index.block(frame)).intersect(extent).is_empty();
        (0..self.frames.high_water())
            .filter(|&frame| self.slots[frame].listed != 0 && overlaps(frame))
            .collect()
    }

    /// Pins the loaded blocks in `extent`, unknown to the policy. Returns them in order.
    pub fn pin_ready(&mut self, extent: Extent) -> Vec<(BlockId, FrameId)> {
        let mut frames = self.frames_in(extent);
        frames.retain(|&frame| self.phase(frame) == Phase::Ready);
        frames.sort_unstable_by_key(|&frame| self.index.block(frame));
        frames.iter().for_each(|&frame| self.slots[frame].pins += 1);
        frames.into_iter().map(|frame| (self.index.block(frame), frame)).collect()
    }

    /// Gives up what was read ahead in `extent` and not asked for.
    pub fn drop_ahead(&mut self, extent: Extent) {
        let mut unwanted = self.frames_in(extent);
        unwanted.retain(|&frame| self.slots[frame].ahead != 0);
        self.discard(unwanted);
    }

    fn discard(&mut self, frames: Vec<FrameId>) {
        frames.iter().for_each(|&frame| self.unlist(frame));
        let freed: Vec<FrameId> = frames.into_iter().filter(|&frame| self.retire(frame)).collect();
        self.frames.give_back(&freed);
    }

    fn unlist(&mut self, frame: FrameId) {
        self.end_ahead(frame);
        if std::mem::take(&mut self.slots[frame].kept) != 0 {
            self.replacement.remove(self.index.block(frame));
        }
        if std::mem::take(&mut self.slots[frame].listed) != 0 {
            self.index.remove(frame);
            self.header[0].listed -= 1;
        }
    }

    /// Whether nothing holds `frame` any more. The caller then gives it back.
    fn retire(&mut self, frame: FrameId) -> bool {
        let unheld = matches!(self.slots[frame], Slot { pins: 0, kept: 0, ahead: 0, .. });
        if unheld {
            self.unlist(frame);
        }
        unheld
    }

    /// The policy has evicted `block`.
    fn let_go(&mut self, block: BlockId) {
        let frame = self.index.get(block).expect("a kept block is listed");
        self.slots[frame].kept = 0;
        if self.retire(frame) {
            self.frames.give_back(&[frame]);
        }
    }

    pub fn unpin(&mut self, frames: impl Iterator<Item = FrameId>) {
        let unpinned = |&frame: &FrameId| {
            self.slots[frame].pins -= 1;
            self.retire(frame)
        };
        let freed: Vec<FrameId> = frames.filter(unpinned).collect();
        self.frames.give_back(&freed);
    }

    /// Makes loading a wanted frame the caller's job, and pins it.
    pub fn claim(&mut self, frame: FrameId) -> bool {
        let wanted = self.phase(frame) == Phase::Wanted;
        if wanted {
            self.slots[frame].phase = Phase::Loading as u8;
            self.slots[frame].pins += 1;
        }
        wanted
    }

    /// `read_at` is when the read began, if it worked. The frames stay pinned.
    pub fn finish(&mut self, claimed: &[(BlockId, FrameId)], read_at: Option<Moment>) {
        for &(_, frame) in claimed {
            let slot = &mut self.slots[frame];
            match read_at {
                Some(read_at) => (slot.phase, slot.read_at) = (Phase::Ready as u8, read_at),
                None => {
                    slot.phase = Phase::Failed as u8;
                    self.unlist(frame);
                }
            }
        }
    }

    pub fn start_round(&mut self, first: BlockId) {
        self.header[0].cursor = first;
    }

    /// Claims the round's next `most` wanted blocks before `end`, whoever wants them.
    pub fn claim_run(&mut self, end: BlockId, most: usize) -> Vec<(BlockId, FrameId)> {
        let mut run = Vec::new();
        let mut block = self.header[0].cursor;
        while block < end && run.len() < most {
            run.extend(
                self.index
                    .get(block)
                    .filter(|&frame| self.claim(frame))
                    .map(|frame| (block, frame)),
            );
            block.0 += 1;
        }
        self.header[0].cursor = block;
        run
    }

    pub fn invalidate(&mut self, extent: Extent) {
        self.discard(self.frames_in(extent));
    }

    /// Evicts up to `blocks` blocks, but leaves `floor`.
    pub fn shrink(&mut self, blocks: usize, floor: usize) {
        for _ in 0..blocks.min(self.replacement.cached().saturating_sub(floor)) {
            if let Some(block) = self.replacement.evict() {
                self.let_go(block);
            }
        }
    }
}
