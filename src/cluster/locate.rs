//! Finds where a request's domains are: in the node's table, or else by asking their directories.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use hashbrown::HashMap;

use super::Cluster;
use super::message::{Answer, Intent, Request};
use super::partition::DomainId;
use super::peers::Peers;
use super::places::Place;
use crate::comm::NodeId;

/// The most domains that a sequential reader or writer asks about before it needs them.
const MOST_AHEAD: u64 = 16;

/// What one call has been told. It holds for that call even if the node's table has moved on:
/// whatever ended it came after the call began, and so counts as coming after the call.
pub(super) type Known = HashMap<DomainId, Place>;

impl Peers {
    /// Adds what the table has of `domains` to `known`, and returns the others.
    pub(super) fn look_up(
        &self,
        domains: impl Iterator<Item = DomainId>,
        intent: Intent,
        known: &mut Known,
    ) -> Vec<DomainId> {
        let is_unknown = |&domain: &DomainId| {
            let found = known.get(&domain).copied().or_else(|| self.places.get(domain));
            let found = found.filter(|&place| intent == Intent::Read || place != Place::Leased);
            found.inspect(|&place| _ = known.insert(domain, place)).is_none()
        };
        domains.filter(is_unknown).collect()
    }

    /// Adds the domains that follow the sorted `wanted`, if this process is going through the file
    /// in order. Their number doubles, so a writer takes little that it does not go on to write.
    pub(super) fn widen(&self, wanted: &mut Vec<DomainId>, intent: Intent) {
        let (Some(&first), Some(&last)) = (wanted.first(), wanted.last()) else { return };
        let mut streaks = self.streaks.lock().expect("no panic under this lock");
        let (next, count) = &mut streaks[usize::from(intent != Intent::Read)];
        let ahead = if first == *next { (*count / 2).min(MOST_AHEAD) } else { 0 };
        let before = if first == *next { *count } else { 0 };
        wanted.extend(last + 1..=last + ahead);
        (*next, *count) = (last + ahead + 1, before + wanted.len() as u64);
    }

    /// Takes in a node's word on where domains are. An owner is for good, so it needs no version.
    pub(super) fn redirect(&self, moved: Vec<(DomainId, Place)>, known: &mut Known) {
        for (domain, place) in moved {
            self.note(place);
            self.places.learn(domain, place, self.places.version(domain), self.node);
            known.insert(domain, place);
        }
    }

    fn note(&self, place: Place) {
        if place == Place::Home {
            self.met_direct.store(true, SeqCst);
        }
    }
}

impl Cluster {
    /// Asks the directory nodes of `domains`, with one message for each.
    pub(super) fn locate(
        &self,
        peers: &Peers,
        domains: Vec<DomainId>,
        intent: Intent,
        known: &mut Known,
    ) {
        let mut by_directory = BTreeMap::<NodeId, Vec<DomainId>>::new();
        for domain in domains {
            by_directory.entry(self.partition.directory(domain)).or_default().push(domain);
        }
        for some in Vec::from_iter(by_directory).chunks(64) {
            let ask = |(directory, domains): &(NodeId, Vec<DomainId>)| {
                let versions: Vec<_> = domains.iter().map(|&it| peers.places.version(it)).collect();
                let request = Request::Locate { domains: domains.clone(), intent };
                (peers.start(*directory, request, &[], domains.len()), versions)
            };
            for (call, versions) in Vec::from_iter(some.iter().map(ask)) {
                let (Answer::Places(places), _) = peers.finish(call) else {
                    unreachable!("a directory answers with places");
                };
                for ((domain, place), version) in places.into_iter().zip(versions) {
                    peers.note(place);
                    peers.places.learn(domain, place, version, peers.node);
                    // Another rank may have had the grant, which spares this one a call to the service.
                    let own =
                        peers.places.get(domain).filter(|it| matches!(it, Place::Here { .. }));
                    known.insert(domain, own.unwrap_or(place));
                }
            }
        }
    }
}
