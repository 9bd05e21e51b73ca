//! Writes: into the stage, or straight to the home file.

use std::sync::atomic::Ordering::SeqCst;

use super::{Aggregation, File};
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::{Request, Walk};
use crate::settings::Visibility;
use crate::span::{Piece, total_bytes};
use crate::stage::Order;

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
                self.admit(&mut request, Operation::Write, false)?;
                let outcome = self.write_alone(&request);
                outcome
                    .and(self.invalidate_siblings(request.file.reach()))
                    .map(|()| request.file.len())
            },
        )
    }

    /// Collective.
    pub fn write_all(&self, mut request: Request<'_>) -> Result<u64> {
        if self.hints.write == Aggregation::Never || self.is_atomic() {
            return self.write(request);
        }
        self.timed(|| {
            let admitted = self.admit(&mut request, Operation::Write, true);
            let survey =
                self.team.survey(request.file.reach(), self.pipeline.window(Operation::Write));
            let (mut walk, mut outcome) = (request.walk(), Ok(()));
            if self.hints.write == Aggregation::Automatic && !survey.interleaved {
                outcome = self.write_alone(&request);
            } else if self.team.spans_nodes() {
                outcome = self.team.write_across_nodes(&self.pipeline, survey.reach, walk);
            } else {
                self.team.in_rounds(survey, |window| {
                    // A rank that fails stays in the rounds, with nothing more to bring.
                    if let Err(error) = self.stage(&mut walk, window.end(), true) {
                        outcome = Err(error);
                        walk.abandon();
                    }
                    walk.next_offset()
                });
            }
            let told = self.invalidate_siblings(request.file.reach());
            admitted.and(outcome).and(told).map(|()| request.file.len())
        })
    }

    fn write_alone(&self, request: &Request<'_>) -> Result<()> {
        if request.file.is_empty() {
            return Ok(());
        }
        self.pipeline.await_other_nodes(request.file.reach())?;
        let home = &self.pipeline.store.home;
        let _lock = self
            .is_atomic()
            .then(|| home.lock(request.file.reach(), Operation::Write))
            .transpose()?;
        let must_be_home = self.is_atomic()
            || self.yields()
            || self.team.spans_nodes() && self.settings.visibility == Visibility::Immediate;
        let single = request.single_piece();
        // Fine pieces are staged even on a fast home, where they may meet their neighbours.
        let coarse = single.is_some() || request.is_coarse(self.pipeline.budget.block.bytes());
        let mut walk = request.walk();
        if coarse && (must_be_home || self.pipeline.takes_fast_path(Operation::Write)) {
            if let Some(piece) = single {
                if self.write_home(&[piece])? {
                    return Ok(());
                }
            } else {
                let (mut ahead, mut batch) = (walk.clone(), Vec::new());
                while ahead.refill_whole(&mut batch) && self.write_home(&batch)? {
                    walk = ahead.clone();
                }
            }
        }
        if must_be_home {
            self.write_through(request, walk)
        } else {
            self.stage(&mut walk, Extent::LIMIT, false)
        }
    }

    /// Sends the rest of `request` home by way of the stage.
    fn write_through(&self, request: &Request<'_>, mut walk: Walk<'_>) -> Result<()> {
        self.pipeline.before_writing()?;
        let (rest, pipeline) = (walk.file(), &self.pipeline);
        let staged = self.stage(&mut walk, Extent::LIMIT, false);
        let sent = staged.and_then(|()| pipeline.order(Order::Settle));
        sent.inspect_err(|_| pipeline.take_back(rest))
            .and_then(|()| pipeline.store.home.rejections.check(request.file.reach().end()))
            .inspect_err(|_| self.forget())
    }

    fn write_home(&self, pieces: &[Piece<'_>]) -> Result<bool> {
        let outcome = self.pipeline.write_home(pieces);
        if outcome != Ok(false) {
            self.stats().bypassed.add(total_bytes(pieces));
            self.changed(pieces, outcome.is_ok());
        }
        outcome
    }

    /// Stages the walk's pieces before `limit`.
    fn stage(&self, walk: &mut Walk<'_>, limit: u64, aggregated: bool) -> Result<()> {
        let (block, mut batch) = (self.pipeline.budget.block, Vec::new());
        while walk.refill(&mut batch, limit, block) {
            self.cache.make_room(block.count(total_bytes(&batch)) + 1);
            let outcome = self.pipeline.write(&batch, aggregated);
            self.changed(&batch, outcome.is_ok());
            outcome?;
        }
        Ok(())
    }

    /// Even a write that failed may have changed some of `pieces`.
    pub(super) fn changed(&self, pieces: &[Piece<'_>], wholly: bool) {
        self.cache.invalidate(pieces.iter().map(|piece| piece.extent()));
        if let Some(last) =
            pieces.last().filter(|last| wholly && last.end() > self.known_size.load(SeqCst))
        {
            self.known_size.fetch_max(last.end(), SeqCst);
        }
    }
}
