//! Leaves a collective write to the movers of the nodes that own its domains.

use super::team::Team;
use crate::comm::Reduction;
use crate::error::Result;
use crate::extent::Extent;
use crate::settings::Visibility;
use crate::stage::{Order, Pipeline};
use crate::store::{Home, Marks};

/// A smaller call is home sooner than marks would pay for.
const WORTH_LEAVING: u64 = 256 << 10;
const MOST_RANGES: usize = 1024;

impl Team {
    /// Collective. Marks that every node has been seen to raise.
    fn try_marks(&self, home: &Home) -> Option<Marks> {
        let marks = Marks::new(self.comm.chance(), self.node.number, self.node.count);
        let on_every_node = |check: &dyn Fn() -> bool| {
            let mut all = [u64::from(!self.node.is_leader() || check())];
            self.comm.all_reduce(&mut all, Reduction::Min);
            all[0] == 1
        };
        let trial = marks.trial();
        let work =
            on_every_node(&|| trial.raise(home)) && on_every_node(&|| trial.sees_next_node(home));
        if self.node.is_leader() {
            trial.lower(home);
        }
        if !work && self.comm.rank() == 0 {
            let path = home.path().display();
            tracing::info!("{path}: locks do not reach other nodes, so writes go home at once");
        }
        work.then_some(marks)
    }

    /// Collective. `exchange` stages `reach` on its owners. Every rank sees it on return.
    pub(super) fn write_behind(
        &self,
        pipeline: &Pipeline,
        reach: Extent,
        exchange: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (behind, home) = (&pipeline.behind, &pipeline.store.home);
        let marks = (reach.len >= WORTH_LEAVING)
            .then(|| *behind.marks.get_or_init(|| self.try_marks(home)))
            .flatten();
        behind.with_state(|state| state.exchanging = true);
        let mut outcome = exchange();
        if self.node.is_leader() && !marks.is_some_and(|marks| behind.leave(marks, home)) {
            let settled = pipeline.order(Order::Settle);
            // With no mark and no sync to order it, nothing but this call's data can be staged.
            if settled.is_err()
                && pipeline.visibility == Visibility::Immediate
                && !behind.with_state(|state| state.raised)
            {
                pipeline.take_back([reach]);
            }
            outcome = outcome.and(settled).and(home.rejections.check(reach.end()));
        }
        behind.with_state(|state| state.exchanging = false);
        if self.node.is_leader() {
            pipeline.orders.work.notify();
        }
        let outcome = self.comm.agree(outcome);
        // A node whose mark is raised keeps even the data of a call that fails.
        if marks.is_some() || outcome.is_err() && !reach.is_empty() {
            behind.with_state(|state| {
                state.pending.insert(reach.range());
                if state.pending.len() > MOST_RANGES {
                    let end = state.pending.last().map_or(reach.end(), |last| last.end);
                    state.pending.insert(0..end);
                }
            });
        }
        outcome
    }
}
