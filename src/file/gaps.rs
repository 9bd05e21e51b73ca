//! Decides which writes have their gaps filled, and takes an independent one through that.

use super::File;
use crate::cluster::Storing;
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::{Request, Walk};
use crate::store::FEWEST_RUNS;
use crate::twophase::Survey;

/// Within a smaller reach, a fast home takes less time than waking the mover does.
const WORTH_THE_MOVER: u64 = 256 << 10;
/// From pieces that start this close together, staging each takes longer than a fast home takes to
/// read and write the gap after it.
const DEARER_TO_STAGE: u64 = 256;

impl File {
    /// Gaps are filled between pieces that start at most this far apart.
    pub(super) fn widest_filled_step(&self) -> u64 {
        if self.hints.fill_gaps { self.pipeline.store.home.widest_filled_step() } else { 0 }
    }

    /// Whether an independent request has enough small pieces to look for gaps to fill.
    pub(super) fn may_have_gaps(&self, request: &Request<'_>) -> bool {
        let (len, piece) = (request.file.len(), request.file.mean_piece());
        len < request.file.reach().len
            && len / piece >= FEWEST_RUNS
            && piece < self.widest_filled_step()
    }

    /// The same for all ranks' requests together. Collective.
    pub(super) fn may_all_have_gaps(&self, request: &Request<'_>, survey: Survey) -> bool {
        if survey.piece >= survey.filled_step || survey.reach.len / 2 < FEWEST_RUNS * survey.piece {
            return false;
        }
        let count = self.comm().size() as u64;
        let bytes = survey.each_has.map(|each| each.saturating_mul(count));
        bytes.unwrap_or_else(|| self.team.sum([request.file.len().min(Extent::LIMIT / count)])[0])
            < survey.reach.len
    }

    /// Writes an independent request a window at a time, and fills the gaps in each where that
    /// pays. In atomic mode the caller holds the lock already.
    pub(super) fn write_filling(&self, request: &Request<'_>, how: Storing) -> Result<()> {
        let (pipeline, reach, mut walk) = (&self.pipeline, request.file.reach(), request.walk());
        let is_tiny =
            reach.len / (request.file.len() / request.file.mean_piece()) < DEARER_TO_STAGE;
        let is_direct = how.through
            || !self.cluster.buffers_writes()
            || pipeline.takes_fast_path(Operation::Write)
                && (reach.len < WORTH_THE_MOVER || is_tiny || !self.cluster.is_alone());
        let step = self.widest_filled_step();
        // Short windows let the next rank have the lock while this one goes on.
        let size = if is_direct {
            pipeline.store.home.longest_filled(pipeline.fill_window())
        } else {
            pipeline.fill_window()
        };
        // Where that lock cannot be had, the pieces are written one by one.
        let lock = |extent| match self.is_atomic() {
            true => Some(None),
            false => self.lock_range(extent, Operation::Write).ok().map(Some),
        };
        pipeline.store.home.allow_fills();
        while let Some(offset) = walk.next_offset() {
            // Ranks that write side by side thus have the same windows.
            let window = Extent::between(offset, (offset / size + 1) * size).intersect(reach);
            let is_dense = has_close_pieces(&walk, window.end(), step);
            // With no other rank, nothing could meet these pieces in the stage.
            if is_direct || is_dense && pipeline.processes == 1 && !pipeline.router.admits_all() {
                let held = is_dense.then(|| lock(window)).flatten();
                let how = Storing { coarse: true, fill: held.is_some(), ..how };
                self.write_whole_pieces(&mut walk, window.end(), how)?;
                continue;
            }
            self.write_blocks(&mut walk, window.end(), Storing { coarse: false, ..how })?;
            if is_dense && !pipeline.will_be_filled(window) {
                // In atomic mode they are waiting for the lock.
                if !self.is_atomic() {
                    pipeline.await_neighbours(window);
                }
                lock(window).inspect(|_| self.cluster.fill_gaps(window));
            }
        }
        Ok(())
    }
}

/// Whether the walk has, before `limit`, enough pieces in a row that start at most `step` apart.
fn has_close_pieces(walk: &Walk<'_>, limit: u64, step: u64) -> bool {
    let (mut in_a_row, mut last) = (0, None);
    walk.file().take_while(|piece| piece.offset < limit).any(|piece| {
        let is_close = last.replace(piece.offset).is_some_and(|last| piece.offset - last <= step);
        in_a_row = if is_close { in_a_row + 1 } else { 1 };
        in_a_row >= FEWEST_RUNS
    })
}
