//! The ranks of one open, as a collective call sees them: who asks for what, and the rounds.

use super::domains::window_at;
use super::exchange::Exchange;
use crate::comm::{Comm, Node, Reduction};
use crate::error::Result;
use crate::extent::Extent;
use crate::shm::Arena;
use crate::stage::Budget;
use crate::store::Grain;

/// What all ranks ask for in one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Survey {
    pub reach: Extent,
    /// Whether some rank starts before the previous one ends. This is ROMIO's test, so that
    /// `automatic` means the same here.
    pub interleaved: bool,
    /// On one node, how much of the file a round takes.
    window: u64,
}

fn interleaves(previous: Extent, this: Extent) -> bool {
    !previous.is_empty() && !this.is_empty() && this.offset + 1 < previous.end()
}

fn start_or_limit(extent: Extent) -> u64 {
    if extent.is_empty() { Extent::LIMIT } else { extent.offset }
}

pub struct Team {
    pub comm: Box<dyn Comm>,
    pub node: Node,
    budget: Budget,
    grains: Vec<Grain>,
    /// Only where there is more than one node.
    pub(super) exchange: Option<Exchange>,
}

impl Team {
    /// Collective.
    pub fn new(
        arena: &mut Arena,
        comm: Box<dyn Comm>,
        node: Node,
        budget: Budget,
        grains: Vec<Grain>,
    ) -> Result<Team> {
        let exchange = match node.count {
            1 => None,
            _ => Some(comm.agree(Exchange::new(arena, &*comm, &node, budget, &grains))?),
        };
        Ok(Team { comm, node, budget, grains, exchange })
    }

    pub fn spans_nodes(&self) -> bool {
        self.exchange.is_some()
    }

    pub fn node_barrier(&self) {
        self.node.barrier(&*self.comm);
    }

    /// Collective. Like the communicator's, but a node's ranks sleep where MPI might spin, and on
    /// one node success takes no message.
    pub fn agree<T>(&self, outcome: Result<T>) -> Result<T> {
        let failures = self.node.gather(&*self.comm, [outcome.is_err().into(), 0, 0]);
        let settled = !self.spans_nodes() && failures.iter().all(|failed| failed[0] == 0);
        if settled { outcome } else { self.comm.agree(outcome) }
    }

    /// Collective. `mine` is from the first byte that this rank asks for to the last, and `window`
    /// is the size of round that it would choose.
    pub fn survey(&self, mine: Extent, window: u64) -> Survey {
        let mine = if mine.is_empty() { Extent::default() } else { mine };
        if !self.spans_nodes() {
            let offers = self.node.gather(&*self.comm, [mine.offset, mine.len, window]);
            let all: Vec<_> = offers.iter().map(|offer| Extent::new(offer[0], offer[1])).collect();
            let start = all.iter().copied().map(start_or_limit).fold(Extent::LIMIT, u64::min);
            let end = all.iter().map(|extent| extent.end()).fold(0, u64::max);
            let interleaved = all.windows(2).any(|pair| interleaves(pair[0], pair[1]));
            return Survey {
                reach: Extent::between(start, end),
                interleaved,
                window: offers[0][2],
            };
        }
        let (rank, size, mut previous) = (self.comm.rank(), self.comm.size(), Extent::default());
        let (to, from) = ((rank + 1) % size, (rank + size - 1) % size);
        self.comm.send_receive(
            to,
            bytemuck::bytes_of(&mine),
            from,
            bytemuck::bytes_of_mut(&mut previous),
        );
        let mut most = [
            Extent::LIMIT - start_or_limit(mine),
            mine.end(),
            (rank > 0 && interleaves(previous, mine)).into(),
        ];
        self.comm.all_reduce(&mut most, Reduction::Max);
        Survey {
            reach: Extent::between(Extent::LIMIT - most[0], most[1]),
            interleaved: most[2] != 0,
            window,
        }
    }

    /// Collective. The lowest of the ranks' offsets, if any has one.
    pub(super) fn lowest(&self, mine: Option<u64>) -> Option<u64> {
        let mut lowest = [mine.unwrap_or(Extent::LIMIT)];
        if self.spans_nodes() {
            self.comm.all_reduce(&mut lowest, Reduction::Min);
        } else {
            lowest[0] = self
                .node
                .gather(&*self.comm, [lowest[0], 0, 0])
                .iter()
                .map(|pair| pair[0])
                .fold(Extent::LIMIT, u64::min);
        }
        Some(lowest[0]).filter(|&offset| offset < Extent::LIMIT)
    }

    /// Takes the ranks of one node through a call together, a window of the file at a time, so
    /// that a block's pieces all arrive in the same round. Stretches that nobody wants are
    /// skipped. `round` handles this rank's pieces before the window's end, and returns where its
    /// next piece starts. Collective.
    pub fn in_rounds(&self, survey: Survey, mut round: impl FnMut(Extent) -> Option<u64>) {
        let (size, block) = (survey.window, self.budget.block.bytes());
        let mut next = Some(survey.reach.offset).filter(|_| !survey.reach.is_empty());
        while let Some(offset) = next {
            let window = window_at(&self.grains, offset, size, block);
            if window.end() >= survey.reach.end() {
                round(Extent::between(window.offset, Extent::LIMIT));
                return;
            }
            next = self.lowest(round(window));
        }
    }
}
