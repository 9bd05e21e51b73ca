//! Has the owners of a write's domains fill its gaps.

use std::collections::BTreeSet;

use super::message::Request;
use super::places::Place;
use super::{Cluster, Ownership};
use crate::comm::NodeId;
use crate::extent::Extent;
use crate::stage::Filling;

impl Cluster {
    /// The other nodes that are known to own some of `extent`.
    fn other_owners(&self, extent: Extent) -> BTreeSet<NodeId> {
        let peers = self.peers.as_ref().filter(|_| self.ownership == Ownership::Directory);
        let owner = |domain| match peers?.places.get(domain) {
            Some(Place::Node(owner)) if owner != self.node => Some(owner),
            _ => None,
        };
        self.partition.covering(&[extent]).into_iter().filter_map(owner).collect()
    }

    /// Lets this node's mover fill gaps in `extent`, on which the caller holds the lock.
    ///
    /// Real stripes may be so small that another node's look like a gap. Writing those would take
    /// that node's server from it, and undo its write where hosts do not see each other's locks. So
    /// each domain is then filled by itself.
    pub fn begin_filling(&self, extent: Extent) -> Vec<Filling<'_>> {
        let (pipeline, partition) = (&self.pipeline, &self.partition);
        if !partition.follows_real_stripes() {
            return vec![pipeline.begin_filling(extent)];
        }
        let begin = |domain| pipeline.begin_filling(partition.extent(domain).intersect(extent));
        partition.covering(&pipeline.staged_in(extent)).into_iter().map(begin).collect()
    }

    /// Returns once every node has filled the gaps in `extent` that are worth it. The caller holds
    /// the lock on it.
    pub fn fill_gaps(&self, extent: Extent) {
        let _own = self.begin_filling(extent);
        if let Some(peers) = &self.peers {
            let ask = |owner| peers.start(owner, Request::FillGaps(extent), &[], 0);
            let calls: Vec<_> = self.other_owners(extent).into_iter().map(ask).collect();
            calls.into_iter().for_each(|call| drop(peers.finish(call)));
        }
    }
}
