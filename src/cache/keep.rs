//! Copies the start of a segment to flash from memory: what is cached now, and the rest as it is
//! loaded. That is a lifted head, or all of a segment whose requests flash has room for.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytemuck::Zeroable;

use super::Cache;
use crate::error::Result;
use crate::extent::{BlockId, Extent};
use crate::settings::Settings;
use crate::shm::{Arena, FrameId, Shared};
use crate::span::Piece;
use crate::store::flash::Room;

#[derive(Zeroable)]
struct Notes {
    /// The bytes that may still be kept, plus one; zero until the first are. They never evict this
    /// file's own data, which is of at least as much use.
    room: AtomicU64,
    /// The bytes of flash that no other file used when first asked, plus one.
    spare: AtomicU64,
    /// Likewise, all that one file could use.
    total: AtomicU64,
    /// The start and end of what is kept of a segment, at its number modulo the length. A torn
    /// pair only copies too much or too little.
    kept: [[AtomicU64; 2]; 256],
}

pub struct Keeper {
    capacity: Option<u64>,
    notes: Shared<Notes>,
}

impl Keeper {
    pub fn new(arena: &mut Arena, settings: &Settings) -> Result<Keeper> {
        Ok(Keeper { capacity: settings.ssd_capacity.map(|size| size.0), notes: arena.shared()? })
    }

    fn slot(&self, segment: u64) -> &[AtomicU64; 2] {
        &self.notes.kept[segment as usize % self.notes.kept.len()]
    }

    fn covers(&self, segment: u64, extent: Extent) -> bool {
        let [start, end] = self.slot(segment);
        start.load(SeqCst) <= extent.offset && extent.end() <= end.load(SeqCst)
    }

    pub fn forget(&self, segment: u64) {
        self.slot(segment)[1].store(0, SeqCst);
    }
}

/// The figure in `cell`, which the first to ask works out.
fn once(cell: &AtomicU64, work_out: impl FnOnce() -> u64) -> u64 {
    if cell.load(SeqCst) == 0 {
        _ = cell.compare_exchange(0, work_out().saturating_add(1), SeqCst, SeqCst);
    }
    cell.load(SeqCst) - 1
}

impl Cache {
    fn room_on_flash(&self) -> Room {
        self.pipeline.attach_tier();
        self.pipeline.store.flash.room(self.keeper.capacity)
    }

    /// The share of the file that flash has room for beside other files' data. It may exceed one.
    pub(super) fn spare_share(&self) -> f64 {
        let (Keeper { notes, .. }, pipeline) = (&self.keeper, &self.pipeline);
        let spare = once(&notes.spare, || self.room_on_flash().spare);
        spare as f64 / pipeline.size().unwrap_or(u64::MAX).max(1) as f64
    }

    /// Whether flash could hold the whole file.
    pub(super) fn fits_on_flash(&self) -> bool {
        let (Keeper { notes, .. }, pipeline) = (&self.keeper, &self.pipeline);
        let total = once(&notes.total, || self.room_on_flash().total);
        pipeline.size().is_ok_and(|size| size <= total)
    }

    /// Keeps `start`, the start of `segment`. False if it is kept already, or there is no room.
    pub(super) fn keep(&self, segment: u64, start: Extent) -> bool {
        if self.keeper.covers(segment, start) || !self.take_room(start) {
            return false;
        }
        let slot = self.keeper.slot(segment);
        slot[0].store(start.offset, SeqCst);
        slot[1].store(start.end(), SeqCst);
        let cached = self.state.lock().pin_ready(start);
        self.copy_kept(&cached);
        self.change(|state| state.unpin(cached.iter().map(|&(_, frame)| frame)));
        true
    }

    fn take_room(&self, extent: Extent) -> bool {
        let (Keeper { notes, .. }, flash) = (&self.keeper, &self.pipeline.store.flash);
        once(&notes.room, || self.room_on_flash().unused);
        let extent = extent.intersect(Extent::new(0, self.pipeline.size().unwrap_or(0)));
        let lacking = extent.len - flash.held_in(extent).iter().map(|held| held.len).sum::<u64>();
        let take = |left: u64| (left > lacking).then(|| left - lacking);
        notes.room.fetch_update(SeqCst, SeqCst, take).is_ok()
    }

    pub(super) fn is_kept(&self, block: BlockId) -> bool {
        let block = self.pipeline.budget.block.extent(block);
        let segment = self.lifter.segment_at(block.offset);
        segment.is_some_and(|segment| self.keeper.covers(segment, block))
    }

    /// Sends what flash lacks of the sorted `blocks` there. They are loaded and pinned.
    pub(super) fn copy_kept(&self, blocks: &[(BlockId, FrameId)]) {
        if blocks.is_empty() || !self.pipeline.takes_heads() {
            return;
        }
        let (frames, file) = (&self.pipeline.frames, self.pipeline.size().unwrap_or(0));
        let state = self.state.lock();
        let read_at: Vec<_> = blocks.iter().map(|&(_, frame)| state.read_at(frame)).collect();
        drop(state);
        let mut blocks = blocks.iter();
        for alike in read_at.chunk_by(|a, b| a == b) {
            let piece = |&(block, frame): &(BlockId, FrameId)| {
                let whole =
                    Piece { offset: frames.block().extent(block).offset, span: frames.span(frame) };
                let present = whole.extent().intersect(Extent::new(0, file));
                (!present.is_empty()).then(|| whole.part(present))
            };
            let pieces: Vec<_> = blocks.by_ref().take(alike.len()).filter_map(piece).collect();
            self.pipeline.copy_head(&pieces, alike[0]);
        }
    }
}
