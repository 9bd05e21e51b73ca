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
        self.timed_write(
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
        let (reach, single) = (request.file.reach(), request.single_piece());
        let has_gaps = single.is_none() && self.may_have_gaps(request);
        let waiting = (has_gaps && self.is_atomic()).then(|| self.pipeline.expect_filling(reach));
        let _lock = self.lock_if_atomic(reach, Operation::Write)?;
        drop(waiting);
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
        if has_gaps {
            return self.write_filling(request, how);
        }
        match how.coarse {
            true => self.write_whole_pieces(&mut request.walk(), Extent::LIMIT, how),
            false => self.write_blocks(&mut request.walk(), Extent::LIMIT, how),
        }
    }

    /// Writes the walk's pieces before `limit`, uncut and in long batches.
    pub(super) fn write_whole_pieces(
        &self,
        walk: &mut Walk<'_>,
        limit: u64,
        how: Storing,
    ) -> Result<()> {
        let mut batch = Vec::new();
        while walk.refill_whole(&mut batch, limit) {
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

    fn write_batch(&self, pieces: &[Piece<'_>], how: Storing) -> Result<()> {
        self.cluster.write(pieces, how, &*self.cache)?;
        self.cache.note_size(pieces.last().map_or(0, |last| last.end()));
        Ok(())
    }
}
