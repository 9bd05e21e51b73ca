//! Who owns each domain, and which nodes have copies of it.
//!
//! A node keeps this for the domains whose directory node it is, and for those that it owns. Only
//! the directory node is told of a grant. Any other node that is sent a request for a domain has
//! been named as its owner.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Effects;
use crate::cluster::Owners;
use crate::cluster::message::{Answer, Caller, Intent, Notice};
use crate::cluster::partition::{DomainId, Partition};
use crate::cluster::places::Place;
use crate::comm::NodeId;

/// An answer that waits for the revocations of its domains, up to the one with `serial`.
struct Held {
    domains: Vec<DomainId>,
    serial: u64,
    caller: Caller,
    answer: Answer,
}

pub struct Directory {
    node: NodeId,
    partition: Arc<Partition>,
    /// A node, or the home file.
    owners: BTreeMap<DomainId, Place>,
    readers: BTreeMap<DomainId, BTreeSet<NodeId>>,
    /// The revocations that have not been confirmed, each with its serial number.
    revoking: BTreeSet<(DomainId, u64)>,
    serial: u64,
    held: Vec<Held>,
}

impl Directory {
    pub fn new(node: NodeId, partition: Arc<Partition>) -> Directory {
        let (owners, readers, revoking) = Default::default();
        Directory { node, partition, owners, readers, revoking, serial: 0, held: Vec::new() }
    }

    fn owner(&self, domain: DomainId) -> Option<Place> {
        match self.partition.directory(domain) == self.node {
            true => self.owners.get(&domain).copied(),
            false => Some(Place::Node(self.node)),
        }
    }

    /// Before any request: enters the owners of those domains whose directory node this is.
    pub fn assign(&mut self, owners: &Owners) {
        for (domains, &node) in owners.iter() {
            let listed = domains.clone().filter(|&it| self.partition.directory(it) == self.node);
            self.owners.extend(listed.map(|domain| (domain, Place::Node(node))));
        }
    }

    pub fn is_own(&self, domain: DomainId) -> bool {
        self.owner(domain) == Some(Place::Node(self.node))
    }

    /// Those of `domains` that have another owner.
    pub fn elsewhere(&self, domains: &[DomainId]) -> Vec<(DomainId, Place)> {
        let others = domains.iter().filter(|&&domain| !self.is_own(domain));
        others.filter_map(|&domain| Some((domain, self.owner(domain)?))).collect()
    }

    /// Says where `domain` is. An unowned one is leased to a reader, and granted to a writer.
    pub fn locate(
        &mut self,
        domain: DomainId,
        asker: NodeId,
        intent: Intent,
        effects: &mut impl Effects,
    ) -> Place {
        let (owner, place) = match (self.owner(domain), intent) {
            (Some(owner), _) => return owner,
            (None, Intent::Read) => {
                self.add_reader(domain, asker);
                return Place::Leased;
            }
            (None, Intent::Write) => {
                // An owner's own writes keep its copies current.
                self.readers.entry(domain).or_default().remove(&asker);
                (Place::Node(asker), Place::Here { copied: false })
            }
            (None, Intent::WriteDirect) => (Place::Home, Place::Home),
        };
        self.owners.insert(domain, owner);
        self.revoke(domain, effects);
        place
    }

    pub fn add_reader(&mut self, domain: DomainId, reader: NodeId) {
        if self.owner(domain) != Some(Place::Node(reader)) {
            self.readers.entry(domain).or_default().insert(reader);
        }
    }

    pub fn is_copied(&self, domain: DomainId) -> bool {
        self.readers.contains_key(&domain) || self.is_revoking(&[domain], self.serial)
    }

    fn is_revoking(&self, domains: &[DomainId], up_to: u64) -> bool {
        domains
            .iter()
            .any(|&domain| self.revoking.range((domain, 0)..=(domain, up_to)).next().is_some())
    }

    /// Has every reader of `domain` drop its copies.
    pub fn revoke(&mut self, domain: DomainId, effects: &mut impl Effects) {
        for reader in self.readers.remove(&domain).unwrap_or_default() {
            self.serial += 1;
            self.revoking.insert((domain, self.serial));
            effects.notify(reader, Notice::Revoke { domain, serial: self.serial });
        }
    }

    pub fn revoked(&mut self, domain: DomainId, serial: u64, effects: &mut impl Effects) {
        assert!(self.revoking.remove(&(domain, serial)), "a revocation was confirmed twice");
        std::mem::take(&mut self.held).into_iter().for_each(|held| self.hold(held, effects));
    }

    /// Answers once the revocations of `domains` that are under way now have been confirmed. So
    /// nobody learns of a new owner, and no write returns, while an old copy can still be read.
    pub fn answer(
        &mut self,
        domains: Vec<DomainId>,
        caller: Caller,
        answer: Answer,
        effects: &mut impl Effects,
    ) {
        self.hold(Held { domains, serial: self.serial, caller, answer }, effects);
    }

    fn hold(&mut self, held: Held, effects: &mut impl Effects) {
        match self.is_revoking(&held.domains, held.serial) {
            true => self.held.push(held),
            false => effects.answer(held.caller, held.answer),
        }
    }
}
