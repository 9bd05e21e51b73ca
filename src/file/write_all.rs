//! Collective writes: whether they aggregate, and which way they then take to their owners.

use super::{Aggregation, File};
use crate::cluster::{LEAST_DEFERRED, Storing};
use crate::error::Result;
use crate::extent::{Extent, Operation, Rank};
use crate::request::{Request, Walk};
use crate::stage::Filling;
use crate::twophase::Survey;

/// Beyond the end of the file, a round that fills gaps is cut into this many. Some nodes then write
/// while others take their pieces.
const PARTS_WHEN_NEW: u64 = 4;

impl File {
    /// Collective. Returns the bytes written.
    pub fn write_all(&self, mut request: Request<'_>) -> Result<u64> {
        if self.hints.write == Aggregation::Never || self.is_atomic_at_home() {
            return self.write(request);
        }
        self.timed_write(|| {
            let admitted = self.admit(&mut request, Operation::Write);
            let survey = self.survey(&request, Operation::Write);
            self.release_previous_call(survey);
            // Ranks that each wrote their own share would all take locks on every server.
            let aggregated = self.hints.write == Aggregation::Always
                || survey.interleaved
                || self.cluster.partition.follows_servers();
            self.capture(&request, Operation::Write, Some(aggregated));
            let together = || self.write_together(&request, survey);
            let outcome = match aggregated {
                true => self.atomically_together(survey.reach, Operation::Write, together),
                false => self.write_alone(&request, self.writer_in(survey)),
            };
            let told = self.invalidate_siblings(request.file.reach());
            admitted.and(outcome).and(told).map(|()| request.file.len())
        })
    }

    /// All ranks have ended the previous call once they are in this one. If that has left a few gaps,
    /// no later call is likely to fill them, so the disks need not idle until the close.
    fn release_previous_call(&self, survey: Survey) {
        if self.team.node.is_leader() {
            let mut last = self.last_with_gaps.lock().expect("no panic under this lock");
            let previous =
                std::mem::replace(&mut *last, survey.has_few_gaps.then_some(survey.reach));
            if let Some(reach) = previous {
                // The gap between two calls that follow each other belongs to neither.
                let near = Extent::between(
                    reach.offset.saturating_sub(reach.len),
                    reach.end() + reach.len,
                );
                let next = near.intersect(survey.reach);
                self.pipeline.note_finished(match next.is_empty() {
                    true => reach,
                    false => {
                        Extent::between(reach.offset.min(next.end()), reach.end().max(next.offset))
                    }
                });
            }
        }
    }

    /// Whose write a rank's part in a call counts as, if it is not aggregated. Within one domain it
    /// is nobody's, and so goes straight to the directory node: that spares asking it for the owner.
    fn writer_in(&self, survey: Survey) -> Option<Rank> {
        let is_within_one =
            self.cluster.partition.around(survey.reach.offset).end() >= survey.reach.end();
        (self.cluster.is_alone() || !is_within_one).then(|| self.cluster.process())
    }

    /// Collective.
    fn write_together(&self, request: &Request<'_>, survey: Survey) -> Result<()> {
        let (cluster, team) = (&self.cluster, &*self.team);
        if self.may_all_have_gaps(request, survey) {
            return self.write_filling_together(request, survey);
        }
        if survey.all_defer && survey.reach.len >= LEAST_DEFERRED {
            let ship =
                |rest: &mut Walk<'_>| self.write_blocks(rest, Extent::LIMIT, Storing::default());
            return cluster.write_deferred(team, survey.reach, request.walk(), &*self.cache, ship);
        }
        cluster.end_collective_write(team, self.stage_together(request, survey, None))
    }

    /// Collective. Each leader has the gaps of one round filled while the next is staged.
    fn write_filling_together(&self, request: &Request<'_>, survey: Survey) -> Result<()> {
        let (pipeline, team, reach) = (&*self.pipeline, &*self.team, survey.reach);
        pipeline.store.home.allow_fills();
        let locks = self.comm().rank() == 0 && !self.is_atomic();
        let lock = locks.then(|| self.lock_range(reach, Operation::Write)).transpose();
        let plan = || {
            let is_new = pipeline.store.home.ends_before(reach.offset);
            // No reads then come between the writes, so the disks may as well begin early.
            let (window, parts) = match is_new {
                true => (pipeline.fill_window().min(pipeline.write_size()), PARTS_WHEN_NEW),
                false => (pipeline.fill_window(), 1),
            };
            [lock.is_err().into(), window, parts]
        };
        let [refused, window, parts] =
            team.sum(if self.comm().rank() == 0 { plan() } else { [0; 3] });
        let (mut filling, mut done) = (None::<Vec<Filling<'_>>>, reach.offset);
        let mut staged_before = |offset: u64| {
            let is_due = offset == Extent::LIMIT || offset - done >= window / 2;
            if !(team.node.is_leader() && refused == 0 && is_due) {
                return;
            }
            drop(filling.take());
            if offset == Extent::LIMIT {
                // Pieces may have come late, for a domain that another node aggregates.
                drop(self.cluster.begin_filling(reach));
            } else {
                filling = Some(self.cluster.begin_filling(Extent::between(done, offset)));
                done = offset;
            }
        };
        let survey = survey.in_rounds_of(window, parts);
        team.agree(self.stage_together(request, survey, Some(&mut staged_before)))
    }

    /// Collective. `staged_before` hears of each offset before which all ranks' pieces are staged,
    /// and last of the limit.
    fn stage_together(
        &self,
        request: &Request<'_>,
        survey: Survey,
        mut staged_before: Option<&mut dyn FnMut(u64)>,
    ) -> Result<()> {
        let (cluster, team, mut walk) = (&self.cluster, &*self.team, request.walk());
        // Where ranks may write the same bytes, atomic mode needs one order for all of them.
        let in_turn = self.is_atomic() && !self.are_disjoint(request, survey.reach);
        if !in_turn && cluster.needs_exchange(Operation::Write, survey.piece, survey.all_cache) {
            let hear = &mut |offset| staged_before.iter_mut().for_each(|hear| hear(offset));
            return cluster.write_by_exchange(team, survey.reach, walk, &*self.cache, hear);
        }
        let is_ordered = survey.interleaved || in_turn || staged_before.is_some();
        if !is_ordered && cluster.partition.follows_servers() {
            // A round would have only one rank's pieces, and the others would wait.
            cluster.expect_requests();
            return self.write_blocks(&mut walk, Extent::LIMIT, Storing::default());
        }
        let (rank, mut outcome) = (self.comm().rank(), Ok(()));
        let turns = if in_turn { 0..self.comm().size() } else { rank..rank + 1 };
        self.rounds.run(team, &cluster.partition, survey, |window| {
            staged_before.iter_mut().for_each(|hear| hear(window.offset.max(survey.reach.offset)));
            cluster.expect_requests();
            for turn in turns.clone() {
                if turn > turns.start {
                    team.barrier();
                }
                // A rank that fails stays in the rounds, with nothing more to bring.
                if turn == rank
                    && let Err(error) =
                        self.write_blocks(&mut walk, window.end(), Storing::default())
                {
                    outcome = Err(error);
                    walk.abandon();
                }
            }
            walk.next_offset()
        });
        if let Some(hear) = staged_before {
            team.barrier();
            hear(Extent::LIMIT);
        }
        outcome
    }
}
