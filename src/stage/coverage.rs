//! Which bytes of each partly staged block are there.
//!
//! A bit stands for 2^`grain` bytes, and a block's grain gets finer only when it must. Bitmaps of
//! doubles or coarser have a table of their own, an eighth of the size: every rank has to map each
//! page of a table that it touches. Each chunk of the pool has its own tables, which are mapped with it.

use std::ops::Range;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use crate::bitmap::{runs, set};
use crate::shm::{BITMAP_CHUNK, CHUNK, FrameId, Frames};

/// The finest grain of each table.
const GRAINS: [u32; 2] = [0, 3];
/// Where each table begins, in bytes, and where the last ends.
const TABLES: [usize; 3] = [0, CHUNK / 8, CHUNK / 8 + (CHUNK >> GRAINS[1]) / 8];
const _: () = assert!(2 * TABLES[2] <= BITMAP_CHUNK);

/// How much of one block is marked. Zeros are an empty one.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Fill {
    /// The block's bitmap is only meaningful between none and all.
    pub bytes: u32,
    grain: u32,
}

pub struct Coverage {
    frames: Arc<Frames>,
    /// Where its tables begin among a chunk's bitmaps.
    offset: usize,
    block: usize,
}

fn grain_of(bytes: &Range<usize>) -> u32 {
    (bytes.start | bytes.end).trailing_zeros()
}

impl Coverage {
    /// The two that a pool has room for. Only its stage may make them, and keeps them under its lock.
    pub fn pair(frames: &Arc<Frames>) -> [Coverage; 2] {
        let block = frames.block().bytes() as usize;
        [0, TABLES[2]].map(|offset| Coverage { frames: frames.clone(), offset, block })
    }

    /// The words that `frame` has its bits in at `grain`.
    #[inline]
    fn place(&self, frame: FrameId, grain: u32) -> *mut [u64] {
        let (table, (bitmaps, at)) = (usize::from(grain >= GRAINS[1]), self.frames.bitmaps(frame));
        let start = bitmaps.wrapping_add(self.offset + TABLES[table] + (at >> GRAINS[table]) / 8);
        std::ptr::slice_from_raw_parts_mut(start.cast(), (self.block >> grain).div_ceil(64))
    }

    fn words(&mut self, frame: FrameId, grain: u32) -> &mut [u64] {
        // SAFETY: the aligned words stay mapped with the pool, and are this coverage's alone.
        unsafe { &mut *self.place(frame, grain) }
    }

    /// Adds `bytes` to the block in `frame`. Returns whether that has completed it.
    #[inline]
    pub fn add(&mut self, frame: FrameId, fill: &mut Fill, bytes: Range<usize>) -> bool {
        let size = self.block as u32;
        if fill.bytes == size {
            return false;
        }
        if bytes.len() == self.block {
            fill.bytes = size;
        } else {
            if fill.bytes == 0 {
                fill.grain = self.clear(frame, &bytes);
            }
            fill.bytes += self.mark(frame, &mut fill.grain, bytes);
        }
        fill.bytes == size
    }

    /// Visits the runs among `bytes` that have been added.
    pub fn visit(
        &self,
        frame: FrameId,
        fill: Fill,
        bytes: Range<usize>,
        mut visit: impl FnMut(Range<usize>),
    ) {
        match fill.bytes as usize {
            0 => {}
            all if all == self.block => visit(bytes),
            _ => self.marked(frame, fill.grain, bytes).for_each(visit),
        }
    }

    /// Takes out all bytes but those in `wanted`.
    pub fn retain(&mut self, frame: FrameId, fill: &mut Fill, wanted: &[Range<usize>]) {
        let mut kept = Vec::new();
        wanted
            .iter()
            .for_each(|bytes| self.visit(frame, *fill, bytes.clone(), |run| kept.push(run)));
        *fill = Fill::zeroed();
        kept.into_iter().for_each(|run| _ = self.add(frame, fill, run));
    }

    /// Unmarks all of `frame`, and returns the grain that suits `first`.
    fn clear(&mut self, frame: FrameId, first: &Range<usize>) -> u32 {
        self.words(frame, grain_of(first)).fill(0);
        grain_of(first)
    }

    /// Marks `bytes`, and returns how many of them are new.
    fn mark(&mut self, frame: FrameId, grain: &mut u32, bytes: Range<usize>) -> u32 {
        if grain_of(&bytes) < *grain {
            let before: Vec<_> = self.marked(frame, *grain, 0..self.block).collect();
            *grain = self.clear(frame, &bytes);
            before.into_iter().for_each(|run| _ = self.mark(frame, grain, run));
        }
        set(self.words(frame, *grain), bytes.start >> *grain..bytes.end >> *grain) << *grain
    }

    /// The runs of marked bytes among `bytes`.
    fn marked(
        &self,
        frame: FrameId,
        grain: u32,
        bytes: Range<usize>,
    ) -> impl Iterator<Item = Range<usize>> {
        // SAFETY: as for `words`.
        let words = unsafe { &*self.place(frame, grain) };
        runs(words, bytes.start >> grain..bytes.end.div_ceil(1 << grain))
            .map(move |run| bytes.start.max(run.start << grain)..bytes.end.min(run.end << grain))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::settings::Settings;
    use crate::shm::Arena;

    proptest! {
        #[test]
        fn coverage_matches_a_flag_for_every_byte(
            marks in prop::collection::vec((0..2usize, 0..8192usize, 1..3000usize, 0..11), 0..12),
            from in 0..8000usize,
        ) {
            let block = Settings::default().block_size;
            let frames = Arc::new(Frames::new(&mut Arena::create()?, block, 2)?);
            let [mut coverage, mut other] = Coverage::pair(&frames);
            let places = || (0..2).flat_map(|frame| GRAINS.map(|grain| (frame, grain)));
            places().for_each(|(frame, grain)| coverage.words(frame, grain).fill(!0));
            let mut fills = [Fill::zeroed(); 2];
            let mut flags = [[false; 8192]; 2];
            for (frame, start, len, alignment) in marks {
                let end = 8192.min(start + len).next_multiple_of(1usize << alignment);
                let range = start >> alignment << alignment..end;
                flags[frame][range.clone()].fill(true);
                coverage.add(frame, &mut fills[frame], range);
                let flagged = flags[frame].iter().filter(|&&flag| flag).count();
                prop_assert_eq!(fills[frame].bytes as usize, flagged);
            }
            places().for_each(|(frame, grain)| other.words(frame, grain).fill(0));
            for frame in 0..2 {
                let mut found = Vec::new();
                coverage.visit(frame, fills[frame], from..8100, |run| found.extend(run));
                prop_assert!(found.into_iter().eq((from..8100).filter(|&byte| flags[frame][byte])));
            }
        }
    }
}
