//! Write-behind between nodes.
//!
//! A collective write returns once each piece is staged on the node that owns its domain. That
//! node raises its [mark](Marks), sends the data home, and lowers it. Later collective calls go to
//! the same owner and need not wait. Every rank knows what the calls covered, so any other request
//! that overlaps one waits for the marks.

use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, OnceLock};

use rangemap::RangeSet;

use super::pipeline::Pipeline;
use crate::clock::Moment;
use crate::error::Result;
use crate::extent::Extent;
use crate::signals;
use crate::store::{Home, Marks};

#[derive(Default)]
pub struct State {
    /// What collective writes covered since the marks were last seen down.
    pub pending: RangeSet<u64>,
    /// The rest is the leader's. It counts the calls that it has left to its mover.
    calls: u64,
    pub raised: bool,
    pub exchanging: bool,
}

/// One process's part.
#[derive(Default)]
pub struct Behind {
    /// `None` where nodes do not see each other's locks.
    pub marks: OnceLock<Option<Marks>>,
    state: Mutex<State>,
    /// Whether this rank has staged independent writes since its last exchange.
    pub loose: AtomicBool,
}

impl Behind {
    fn marks(&self) -> Option<Marks> {
        self.marks.get().copied().flatten()
    }

    /// The mover needs this lock too.
    pub fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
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
    pub fn leave(&self, marks: Marks, home: &Home) -> bool {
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
