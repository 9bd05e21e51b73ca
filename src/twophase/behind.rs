//! Write-behind between nodes.
//!
//! A collective write returns once each piece is staged on the node that owns its domain. That
//! node raises its [mark](Marks), sends the data home, and lowers it. Later collective calls go to
//! the same owner and need not wait. Every rank knows what the calls covered, so any other request
//! that overlaps one waits for the marks.

use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, OnceLock};

use rangemap::RangeSet;

use super::orders::Order;
use super::pipeline::Pipeline;
use super::team::Team;
use crate::clock::Moment;
use crate::comm::Reduction;
use crate::error::Result;
use crate::extent::Extent;
use crate::settings::Visibility;
use crate::signals;
use crate::store::{Home, Marks};

/// A smaller call is home sooner than marks would pay for.
const WORTH_LEAVING: u64 = 256 << 10;
const MOST_RANGES: usize = 1024;

#[derive(Default)]
struct State {
    /// What collective writes covered since the marks were last seen down.
    pending: RangeSet<u64>,
    /// The rest is the leader's. It counts the calls that it has left to its mover.
    calls: u64,
    raised: bool,
    exchanging: bool,
}

/// One process's part.
#[derive(Default)]
pub struct Behind {
    /// `None` where nodes do not see each other's locks.
    marks: OnceLock<Option<Marks>>,
    state: Mutex<State>,
    /// Whether this rank has staged independent writes since its last exchange.
    pub(super) loose: AtomicBool,
}

impl Behind {
    fn marks(&self) -> Option<Marks> {
        self.marks.get().copied().flatten()
    }

    /// The mover needs this lock too.
    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let _signals = signals::defer();
        work(&mut self.state.lock().expect("no panic under this lock"))
    }

    /// The end of the last byte that another node may hold.
    pub(super) fn pending_end(&self) -> u64 {
        self.marks()
            .and_then(|_| self.with_state(|state| Some(state.pending.last()?.end)))
            .unwrap_or(0)
    }

    /// The call up to which the mover should settle now. Not during an exchange, whose blocks are
    /// still filling; nobody can be waiting then, as all ranks are in it.
    pub(super) fn due(&self) -> Option<u64> {
        self.marks()?;
        self.with_state(|state| (state.raised && !state.exchanging).then_some(state.calls))
    }

    pub(super) fn settled(&self, calls: u64, home: &Home) {
        self.with_state(|state| {
            if let Some(marks) = self.marks().filter(|_| state.calls == calls) {
                marks.lower(home);
                state.raised = false;
            }
        });
    }

    pub(super) fn failed(&self, home: &Home) {
        if let Some(marks) = self.marks().filter(|_| self.with_state(|state| state.raised)) {
            marks.fail(home);
        }
    }

    /// Leaves what is staged to the mover, if the other nodes can be told.
    fn leave(&self, marks: Marks, home: &Home) -> bool {
        self.with_state(|state| {
            state.calls += 1;
            state.raised = state.raised || marks.raise(home);
            state.raised
        })
    }
}

impl Pipeline {
    /// Returns once no other node holds a collective write in `extent`.
    pub fn await_other_nodes(&self, extent: Extent) -> Result<()> {
        if let Some(marks) = self.behind.marks()
            && self.behind.with_state(|state| state.pending.overlaps(&extent.range()))
        {
            marks.wait_for_all(&self.store.home, Moment::NEVER)?;
            self.forget_other_nodes();
        }
        Ok(())
    }

    /// Gives the other nodes until `deadline` to send their collective writes home.
    pub fn await_other_nodes_until(&self, deadline: Moment) {
        // A node that has failed has nothing more to send.
        let _ = self.behind.marks().map(|marks| marks.wait_for_all(&self.store.home, deadline));
    }

    /// Every node has settled.
    pub fn forget_other_nodes(&self) {
        self.behind.with_state(|state| state.pending.clear());
    }
}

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
