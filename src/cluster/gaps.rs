//! Has the owners of an independent write's domains fill its gaps.

use std::collections::BTreeSet;

use super::message::Request;
use super::places::Place;
use super::{Cluster, Ownership};
use crate::comm::NodeId;
use crate::extent::Extent;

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

    /// Returns once every node has filled the gaps in `extent` that are worth it. The caller holds
    /// the lock on it.
    pub fn fill_gaps(&self, extent: Extent) {
        let _own = self.pipeline.begin_filling(extent);
        if let Some(peers) = &self.peers {
            let ask = |owner| peers.start(owner, Request::FillGaps(extent), &[], 0);
            let calls: Vec<_> = self.other_owners(extent).into_iter().map(ask).collect();
            calls.into_iter().for_each(|call| drop(peers.finish(call)));
        }
    }
}
