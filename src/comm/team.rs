//! The ranks of one open, and their small collectives. Where all of them share memory, those go
//! through it, and ranks sleep where MPI might spin.

use super::{Comm, Node, Reduction};
use crate::error::Result;
use crate::extent::Extent;

/// So few ranks gather each other's values in less time than two exchanges take.
const FEW_RANKS: usize = 8;

pub struct Team {
    pub comm: Box<dyn Comm>,
    pub node: Node,
}

impl Team {
    pub fn shares_memory(&self) -> bool {
        self.node.size == self.comm.size()
    }

    pub fn node_barrier(&self) {
        self.node.barrier(&*self.comm);
    }

    /// Collective.
    pub fn barrier(&self) {
        self.lowest(None);
    }

    /// Collective. Fails on every rank if it failed on any.
    pub fn agree<T>(&self, outcome: Result<T>) -> Result<T> {
        let failures = self.node.gather(&*self.comm, [outcome.is_err().into()]);
        let settled = self.shares_memory() && failures.iter().all(|&[failed]| failed == 0);
        if settled { outcome } else { self.comm.agree(outcome) }
    }

    /// Collective. The lowest of the ranks' offsets, if any has one.
    pub fn lowest(&self, mine: Option<u64>) -> Option<u64> {
        let mut lowest = [mine.unwrap_or(Extent::LIMIT)];
        if self.shares_memory() {
            lowest = self.node.gather(&*self.comm, lowest).into_iter().fold(lowest, Ord::min);
        } else {
            self.comm.all_reduce(&mut lowest, Reduction::Min);
        }
        Some(lowest[0]).filter(|&offset| offset < Extent::LIMIT)
    }

    /// Collective. Each sum must stay below 2⁶³.
    pub fn sum<const N: usize>(&self, mut values: [u64; N]) -> [u64; N] {
        if self.shares_memory() {
            let all = self.node.gather(&*self.comm, values);
            return std::array::from_fn(|index| all.iter().map(|of| of[index]).sum());
        }
        self.comm.all_reduce(&mut values, Reduction::Sum);
        values
    }

    /// Collective. Each value must be below 2⁶³.
    pub fn max<const N: usize>(&self, mut values: [u64; N]) -> [u64; N] {
        if self.shares_memory() {
            let all = self.node.gather(&*self.comm, values);
            return std::array::from_fn(|index| all.iter().map(|of| of[index]).fold(0, u64::max));
        }
        self.comm.all_reduce(&mut values, Reduction::Max);
        values
    }

    /// Collective. Returns the largest of each of `values` on any rank, and whether any rank's
    /// `extent` is `related` to that of the rank before it.
    pub fn compare<const N: usize>(
        &self,
        values: [u64; N],
        extent: Extent,
        related: fn(Extent, Extent) -> bool,
    ) -> ([u64; N], bool) {
        let mut mine = [0; Node::MOST_VALUES];
        mine[..N].copy_from_slice(&values);
        if self.shares_memory() || self.comm.size() <= FEW_RANKS {
            (mine[N], mine[N + 1]) = (extent.offset, extent.len);
            let all = match self.shares_memory() {
                true => self.node.gather(&*self.comm, mine),
                false => bytemuck::cast_slice(&self.comm.all_gather(&mine)).to_vec(),
            };
            let extent = |of: &[u64]| Extent::new(of[N], of[N + 1]);
            let largest = |index| all.iter().map(|of| of[index]).fold(0, u64::max);
            let any = all.windows(2).any(|pair| related(extent(&pair[0]), extent(&pair[1])));
            return (std::array::from_fn(largest), any);
        }
        let (rank, size, mut previous) = (self.comm.rank(), self.comm.size(), Extent::default());
        let (to, from) = ((rank + 1) % size, (rank + size - 1) % size);
        let (outgoing, incoming) =
            (bytemuck::bytes_of(&extent), bytemuck::bytes_of_mut(&mut previous));
        self.comm.send_receive(to, outgoing, from, incoming);
        mine[N] = (rank > 0 && related(previous, extent)).into();
        self.comm.all_reduce(&mut mine[..=N], Reduction::Max);
        (std::array::from_fn(|index| mine[index]), mine[N] != 0)
    }
}
