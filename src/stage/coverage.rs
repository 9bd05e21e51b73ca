//! Which bytes of each partly staged block are there.
//!
//! A bit stands for 2^`grain` bytes, and a block's grain gets finer only when it must. Bitmaps of
//! doubles or coarser have a table of their own, an eighth of the size: every rank has to map each
//! page of a table that it touches.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::bitmap::{runs, set};
use crate::error::Result;
use crate::extent::BlockSize;
use crate::shm::{Arena, FrameId, Table};

/// The finest grain of each table.
const GRAINS: [u32; 2] = [0, 3];

/// How much of one block is marked. Zeros are an empty one.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Fill {
    /// The block's bitmap is only meaningful between none and all.
    pub bytes: u32,
    grain: u32,
}

pub struct Coverage {
    tables: [Table<u64>; 2],
    block: usize,
}

fn grain_of(bytes: &Range<usize>) -> u32 {
    (bytes.start | bytes.end).trailing_zeros()
}

impl Coverage {
    pub fn new(arena: &mut Arena, block: BlockSize, frames: usize) -> Result<Coverage> {
        let block = block.bytes() as usize;
        let [fine, coarse] = GRAINS.map(|grain| arena.table(frames * (block >> grain) / 64));
        Ok(Coverage { tables: [fine?, coarse?], block })
    }

    /// The table that `frame` has its bits in at `grain`, and the words there.
    fn place(&self, frame: FrameId, grain: u32) -> (usize, Range<usize>) {
        let table = usize::from(grain >= GRAINS[1]);
        let start = frame * (self.block >> GRAINS[table]) / 64;
        (table, start..start + (self.block >> grain).div_ceil(64))
    }

    fn words(&mut self, frame: FrameId, grain: u32) -> &mut [u64] {
        let (table, words) = self.place(frame, grain);
        &mut self.tables[table][words]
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
        let (table, words) = self.place(frame, grain);
        runs(&self.tables[table][words], bytes.start >> grain..bytes.end.div_ceil(1 << grain))
            .map(move |run| bytes.start.max(run.start << grain)..bytes.end.min(run.end << grain))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::settings::Settings;

    proptest! {
        #[test]
        fn coverage_matches_a_flag_for_every_byte(
            marks in prop::collection::vec((0..2usize, 0..8192usize, 1..3000usize, 0..11), 0..12),
            from in 0..8000usize,
        ) {
            let block = Settings::default().block_size;
            let mut coverage = Coverage::new(&mut Arena::create()?, block, 2)?;
            coverage.tables.iter_mut().for_each(|table| table.fill(!0));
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
            for frame in 0..2 {
                let mut found = Vec::new();
                coverage.visit(frame, fills[frame], from..8100, |run| found.extend(run));
                prop_assert!(found.into_iter().eq((from..8100).filter(|&byte| flags[frame][byte])));
            }
        }
    }
}
