//! Fetches each piece of a read from the node that has its latest bytes.

use super::locate::Known;
use super::message::{Answer, Intent, Message, Request};
use super::partition::DomainId;
use super::peers::{Parcel, Peers};
use super::places::Place;
use super::{Cluster, Ownership};
use crate::comm::NodeId;
use crate::error::Result;
use crate::extent::{BlockId, Extent};
use crate::span::Piece;

#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// The bytes go into this node's cache.
    pub keep: bool,
    /// It is part of a collective call, in which one node reads each domain for all.
    pub aggregated: bool,
}

impl Cluster {
    /// The node that reads `domain` for all in a collective call: its owner, or its directory node.
    fn aggregator(&self, domain: DomainId, place: Option<Place>) -> NodeId {
        match place {
            Some(Place::Node(owner)) => owner,
            Some(Place::Here { .. } | Place::Home) => self.node,
            Some(Place::Leased) | None => self.partition.directory(domain),
        }
    }

    /// The parts of `extent` that this node reads for all in a collective call.
    pub fn aggregated_here(&self, extent: Extent) -> Vec<Extent> {
        let mut parts = Vec::new();
        for domain in self.partition.covering(&[extent]) {
            if self.aggregates(domain) {
                self.partition.extent(domain).intersect(extent).append_to(&mut parts);
            }
        }
        parts
    }

    /// The same, if there are other nodes to read for.
    pub fn wanted_by_others(&self, extent: Extent) -> Vec<Extent> {
        if self.is_alone() { Vec::new() } else { self.aggregated_here(extent) }
    }

    /// Takes those of `blocks` out that other nodes read for all, and returns them.
    pub fn take_foreign(&self, blocks: &mut Vec<BlockId>) -> Vec<BlockId> {
        let is_foreign = |block: &mut BlockId| {
            !self.aggregates(self.partition.at(self.pipeline.budget.block.extent(*block).offset))
        };
        if self.is_alone() { Vec::new() } else { blocks.extract_if(.., is_foreign).collect() }
    }

    fn aggregates(&self, domain: DomainId) -> bool {
        self.aggregator(domain, self.peers.as_ref().and_then(|it| it.places.get(domain)))
            == self.node
    }

    /// Fills the sorted `pieces`. `local` reads those that this node can find by itself. Returns
    /// whether that was all of them.
    pub fn read(
        &self,
        pieces: &[Piece<'_>],
        how: Reading,
        local: impl Fn(&[Piece<'_>]) -> Result<()>,
    ) -> Result<bool> {
        match &self.peers {
            Some(peers) if how.aggregated || self.ownership == Ownership::Directory => {
                self.read_from_owners(peers, pieces, how, local)
            }
            _ => local(pieces).map(|()| true),
        }
    }

    fn read_from_owners<'a>(
        &self,
        peers: &Peers,
        pieces: &[Piece<'a>],
        how: Reading,
        local: impl Fn(&[Piece<'_>]) -> Result<()>,
    ) -> Result<bool> {
        let (mut shares, mut known) = (self.partition.split(pieces), Known::new());
        let (has_writers, mut outcome) = (self.ownership == Ownership::Directory, Ok(true));
        while !shares.is_empty() && outcome.is_ok() {
            if has_writers {
                let mut unknown =
                    peers.look_up(shares.iter().map(|it| it.domain), Intent::Read, &mut known);
                match how.aggregated {
                    true => unknown.retain(|&domain| self.partition.directory(domain) == self.node),
                    false => peers.widen(&mut unknown, Intent::Read),
                }
                self.locate(peers, unknown, Intent::Read, &mut known);
            }

            let (mut own, mut remote) = (Vec::new(), Vec::new());
            for share in shares.drain(..) {
                let place = known.get(&share.domain).copied();
                match (place, self.aggregator(share.domain, place)) {
                    (Some(Place::Node(owner)), _) => remote.push((owner, share)),
                    (_, node) if how.aggregated && node != self.node => remote.push((node, share)),
                    _ => own.extend(share.pieces),
                }
                if place == Some(Place::Home) {
                    // Other nodes write it unannounced, so copies on flash are of no use either.
                    self.pipeline.stop_copying()?;
                }
            }
            let start = |parcel: &Parcel<'_>| {
                let (keep, cached) =
                    (how.keep && has_writers, how.aggregated && parcel.to != self.node);
                let request = Request::Read { extents: parcel.extents(), keep, cached };
                peers.start(parcel.to, request, &[], parcel.shares.len())
            };
            let answered = |parcel: Parcel<'a>, answer, mut message: Message| match answer {
                Answer::Places(moved) => {
                    peers.redirect(moved, &mut known);
                    shares.extend(parcel.shares);
                }
                Answer::Failed(error) => outcome = Err(error),
                _ => {
                    message.copy_to(&parcel.pieces);
                    outcome.iter_mut().for_each(|all_local| *all_local = false);
                    match how.keep {
                        true => self.count_exchanged(parcel.to, parcel.bytes),
                        false => self.count_shipped(parcel.to, parcel.bytes),
                    }
                }
            };
            let read_here = || if own.is_empty() { Ok(()) } else { local(&own) };
            let read = peers.ship(peers.parcels(remote), start, read_here, answered);
            outcome = read.and(outcome);
            shares.sort_by_key(|share| share.domain);
        }
        outcome
    }
}
