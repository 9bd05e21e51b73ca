//! Independent writes: how each is to be stored, and the batches that it goes to its owners in.

use super::File;
use crate::cluster::Storing;
use crate::error::Result;
use crate::extent::{Extent, Operation, Rank};
use crate::request::{Request, Walk};
use crate::span::Piece;

impl File {
    /// Returns the bytes written.
    #[inline(always)]
    pub fn write(&self, mut request: Request<'_>) -> Result<u64> {
        self.timed(
            #[inline(always)]
            || {
                if self.try_fast_path(&request, Operation::Write)? {
                    return Ok(request.file.len());
                }
                self.admit(&mut request, Operation::Write)?;
                self.capture(&request, Operation::Write, None);
                let outcome = self.write_alone(&request, Some(self.cluster.process()));
                let told = self.invalidate_siblings(request.file.reach());
                outcome.and(told).map(|()| request.file.len())
            },
        )
    }

    pub(super) fn write_alone(&self, request: &Request<'_>, writer: Option<Rank>) -> Result<()> {
        if request.file.is_empty() {
            return Ok(());
        }
        let _lock = self.lock_if_atomic(request.file.reach(), Operation::Write)?;
        let single = request.single_piece();
        let how = Storing {
            writer,
            through: self.is_atomic_at_home() || self.yields(),
            // Fine pieces are staged even on a fast home, where they may meet their neighbours.
            coarse: single.is_some() || request.is_coarse(self.pipeline.budget.block.bytes()),
            ..Storing::default()
        };
        if let Some(piece) = single {
            return self.write_batch(&[piece], how);
        }
        if self.may_have_gaps(request) {
            return self.write_filling(request, how);
        }
        let (mut walk, mut batch) = (request.walk(), Vec::new());
        if !how.coarse {
            return self.write_blocks(&mut walk, Extent::LIMIT, how);
        }
        while walk.refill_whole(&mut batch) {
            self.write_batch(&batch, how)?;
        }
        Ok(())
    }

    /// Writes the walk's pieces before `limit`, cut as the stage needs them.
    pub(super) fn write_blocks(&self, walk: &mut Walk<'_>, limit: u64, how: Storing) -> Result<()> {
        let mut batch = Vec::new();
        while walk.refill(&mut batch, limit, self.pipeline.budget.block) {
            self.write_batch(&batch, how)?;
        }
        Ok(())
    }

    pub(super) fn write_batch(&self, pieces: &[Piece<'_>], how: Storing) -> Result<()> {
        self.cluster.write(pieces, how, &*self.cache)?;
        self.cache.note_size(pieces.last().map_or(0, |last| last.end()));
        Ok(())
    }
}
