//! What a node knows of where domains are, in shared memory for all its ranks.
//!
//! The table has a fixed size, and a new entry pushes an old one out. A rank that finds none asks
//! the domain's directory node. An answer may be overtaken by the news that ends it, so the rank
//! enters it only if the service has not changed that slot since the question.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytemuck::Zeroable;
use serde::{Deserialize, Serialize};

use super::partition::DomainId;
use crate::comm::NodeId;
use crate::error::Result;
use crate::shm::{Arena, Locked, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    /// Nobody has written the domain. This node may read the home file and keep copies.
    Leased,
    /// This node owns it and has lent none of it. Other nodes may have it `copied`.
    Here { copied: bool },
    /// Requests go to that node's service, even if that node is this one.
    Node(NodeId),
    /// No node buffers or caches it.
    Home,
}

/// The bits of an entry that hold its place. The others hold its domain.
const PLACE_BITS: u32 = 18;
const FIRST_NODE: u64 = 5;
pub const MOST_NODES: usize = (1 << PLACE_BITS) - FIRST_NODE as usize;

#[derive(Zeroable)]
struct Slot {
    entry: AtomicU64,
    /// Counts the service's changes.
    version: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(u64);

pub struct Places {
    slots: Table<Slot>,
    /// Held for each change.
    changing: Locked<()>,
}

impl Places {
    pub fn new(arena: &mut Arena, slots: usize) -> Result<Places> {
        Ok(Places { slots: arena.atomics(slots)?, changing: Locked::new((), arena)? })
    }

    fn slot(&self, domain: DomainId) -> &Slot {
        &self.slots[domain as usize % self.slots.len()]
    }

    /// Domains that share a slot differ in this.
    fn key(&self, domain: DomainId) -> u64 {
        domain / self.slots.len() as u64
    }

    #[inline]
    pub fn get(&self, domain: DomainId) -> Option<Place> {
        let entry = self.slot(domain).entry.load(SeqCst);
        match entry % (1 << PLACE_BITS) {
            _ if entry >> PLACE_BITS != self.key(domain) => None,
            0 => None,
            1 => Some(Place::Leased),
            2 => Some(Place::Here { copied: false }),
            3 => Some(Place::Here { copied: true }),
            4 => Some(Place::Home),
            node => Some(Place::Node((node - FIRST_NODE) as NodeId)),
        }
    }

    fn set(&self, domain: DomainId, place: Place) {
        let code = match place {
            Place::Leased => 1,
            Place::Here { copied } => 2 + u64::from(copied),
            Place::Home => 4,
            Place::Node(node) => FIRST_NODE + node as u64,
        };
        self.slot(domain).entry.store(self.key(domain) << PLACE_BITS | code, SeqCst);
    }

    /// For a rank to take before it asks about `domain`.
    pub fn version(&self, domain: DomainId) -> Version {
        Version(self.slot(domain).version.load(SeqCst))
    }

    /// Enters the answer to a question that a rank of node `own` asked at `version`.
    pub fn learn(&self, domain: DomainId, place: Place, version: Version, own: NodeId) {
        let _changing = self.changing.lock_uninterrupted();
        // Only the service knows whether ranks may use the node's own domain without it.
        if self.version(domain) == version && place != Place::Node(own) {
            self.set(domain, place);
        }
    }

    /// For the service: the state of a domain that this node owns.
    pub fn publish(&self, domain: DomainId, place: Place) {
        let _changing = self.changing.lock_uninterrupted();
        self.slot(domain).version.fetch_add(1, SeqCst);
        self.set(domain, place);
    }

    /// For the service: somebody is about to write `domain`.
    pub fn end_lease(&self, domain: DomainId) {
        let (_changing, slot) = (self.changing.lock_uninterrupted(), self.slot(domain));
        slot.version.fetch_add(1, SeqCst);
        if self.get(domain) == Some(Place::Leased) {
            slot.entry.store(0, SeqCst);
        }
    }
}
