//! Writes: how each is to be stored, and the batches that it goes to its owners in.

use super::{Aggregation, File};
use crate::cluster::{LEAST_DEFERRED, Storing};
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::{Request, Walk};
use crate::span::Piece;
use crate::twophase::Survey;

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
                let outcome = self.write_alone(&request);
                let told = self.invalidate_siblings(request.file.reach());
                outcome.and(told).map(|()| request.file.len())
            },
        )
    }

    /// Collective.
    pub fn write_all(&self, mut request: Request<'_>) -> Result<u64> {
        if self.hints.write == Aggregation::Never || self.is_atomic() {
            return self.write(request);
        }
        self.timed(|| {
            let admitted = self.admit(&mut request, Operation::Write);
            let survey = self.survey(&request, Operation::Write);
            let aggregated = self.hints.write == Aggregation::Always || survey.interleaved;
            self.capture(&request, Operation::Write, Some(aggregated));
            let outcome = match aggregated {
                true => self.write_together(&request, survey),
                false => self.write_alone(&request),
            };
            let told = self.invalidate_siblings(request.file.reach());
            admitted.and(outcome).and(told).map(|()| request.file.len())
        })
    }

    /// Collective.
    fn write_together(&self, request: &Request<'_>, survey: Survey) -> Result<()> {
        let (cluster, team, cache) = (&self.cluster, &*self.team, &*self.cache);
        let (mut walk, how, mut outcome) = (request.walk(), Storing::default(), Ok(()));
        if survey.all_defer && survey.reach.len >= LEAST_DEFERRED {
            let ship = |rest: &mut Walk<'_>| self.write_blocks(rest, Extent::LIMIT, how);
            return cluster.write_deferred(team, survey.reach, walk, cache, ship);
        }
        if cluster.needs_exchange(Operation::Write, survey.piece, survey.all_cache) {
            outcome = cluster.write_by_exchange(team, survey.reach, walk, cache);
        } else {
            self.rounds.run(team, survey, |window| {
                cluster.expect_requests();
                // A rank that fails stays in the rounds, with nothing more to bring.
                if let Err(error) = self.write_blocks(&mut walk, window.end(), how) {
                    outcome = Err(error);
                    walk.abandon();
                }
                walk.next_offset()
            });
        }
        cluster.end_collective_write(team, outcome)
    }

    fn write_alone(&self, request: &Request<'_>) -> Result<()> {
        if request.file.is_empty() {
            return Ok(());
        }
        let (home, reach) = (&self.pipeline.store.home, request.file.reach());
        let _lock = self.is_atomic().then(|| home.lock(reach, Operation::Write)).transpose()?;
        let single = request.single_piece();
        let how = Storing {
            writer: Some(self.cluster.process()),
            through: self.is_atomic() || self.yields(),
            // Fine pieces are staged even on a fast home, where they may meet their neighbours.
            coarse: single.is_some() || request.is_coarse(self.pipeline.budget.block.bytes()),
            returned: false,
        };
        if let Some(piece) = single {
            return self.write_batch(&[piece], how);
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
    fn write_blocks(&self, walk: &mut Walk<'_>, limit: u64, how: Storing) -> Result<()> {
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
