//! Sends each piece of a write to the owner of its domain.

use super::locate::Known;
use super::message::{Answer, Body, Intent, LoanId, Message, Request, Storing};
use super::peers::{Call, Parcel, Peers};
use super::places::Place;
use super::{Cluster, LocalCache, Ownership, loans};
use crate::comm::NodeId;
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::span::{Piece, reach, total_bytes};

impl Cluster {
    /// Returns once every rank of the job would read the sorted `pieces`.
    pub fn write(&self, pieces: &[Piece<'_>], how: Storing, cache: &dyn LocalCache) -> Result<()> {
        match (self.ownership, &self.peers) {
            (Ownership::Directory, Some(peers)) => match pieces {
                [piece] if self.may_borrow(*piece, how) => {
                    self.write_small(peers, *piece, how, cache)
                }
                _ => self.write_to_owners(peers, pieces, how, cache),
            },
            (Ownership::Home, _) => self.store(pieces, Storing { through: true, ..how }, cache),
            _ => self.store(pieces, how, cache),
        }
    }

    fn may_borrow(&self, piece: Piece<'_>, how: Storing) -> bool {
        how.writer.is_some() && !how.through && piece.bytes() <= loans::LONGEST_WRITE
    }

    fn write_intent(&self, how: Storing) -> Intent {
        let is_fast = |operation| self.pipeline.takes_fast_path(operation);
        // The domain could not be cached afterwards, so reads must not need that either.
        let needs_no_cache = is_fast(Operation::Read) || !self.pipeline.store.home.is_readable();
        let may_go_home = how.coarse && !self.pipeline.uses_job_marker();
        let is_direct = may_go_home && is_fast(Operation::Write) && needs_no_cache;
        if is_direct { Intent::WriteDirect } else { Intent::Write }
    }

    fn write_to_owners<'a>(
        &self,
        peers: &Peers,
        pieces: &[Piece<'a>],
        how: Storing,
        cache: &dyn LocalCache,
    ) -> Result<()> {
        let (mut shares, mut known) = (self.partition.split(pieces), Known::new());
        let (intent, mut outcome) = (self.write_intent(how), Ok(()));
        while !shares.is_empty() && outcome.is_ok() {
            let mut unknown = peers.look_up(shares.iter().map(|it| it.domain), intent, &mut known);
            match how.writer {
                Some(_) => peers.widen(&mut unknown, intent),
                // Aggregated pieces go to the directory node, which takes an unowned domain itself.
                None => unknown.retain(|&domain| self.partition.directory(domain) == peers.node),
            }
            self.locate(peers, unknown, intent, &mut known);

            let (mut own, mut own_domains, mut direct, mut remote) =
                (vec![], vec![], vec![], vec![]);
            for share in shares.drain(..) {
                match known.get(&share.domain) {
                    Some(Place::Here { .. }) => {
                        own.extend(share.pieces);
                        own_domains.push(share.domain);
                    }
                    Some(Place::Home) => direct.extend(share.pieces),
                    Some(&Place::Node(owner)) => remote.push((owner, share)),
                    _ => remote.push((self.partition.directory(share.domain), share)),
                }
            }
            let start = |parcel: &Parcel<'_>| {
                let request = Request::Write { extents: parcel.extents(), how, borrow: None };
                peers.start(parcel.to, request, &parcel.pieces, parcel.shares.len())
            };
            let store_here = || {
                let stored = self.store(&own, how, cache);
                // After the store, so that a new reader either sees the bytes or is seen here.
                own_domains
                    .retain(|&it| peers.places.get(it) != Some(Place::Here { copied: false }));
                if !own_domains.is_empty() {
                    peers.call(peers.node, Request::Wrote { domains: own_domains });
                }
                stored.and_then(|()| self.store(&direct, Storing { through: true, ..how }, cache))
            };
            let answered = |parcel: Parcel<'a>, answer, _| match answer {
                Answer::Places(moved) => {
                    peers.redirect(moved, &mut known);
                    shares.extend(parcel.shares);
                }
                Answer::Failed(error) => outcome = Err(error),
                _ => self.count_shipped(parcel.to, parcel.bytes),
            };
            let stored = peers.ship(peers.parcels(remote), start, store_here, answered);
            outcome = outcome.and(stored);
            shares.sort_by_key(|share| share.domain);
        }
        outcome
    }

    /// A round trip would take most of such a write's time. So where it goes to a service, it asks
    /// to borrow the writes that are likely to follow.
    fn write_small(
        &self,
        peers: &Peers,
        piece: Piece<'_>,
        how: Storing,
        cache: &dyn LocalCache,
    ) -> Result<()> {
        let mut predictor = peers.predictor.lock().expect("no panic under this lock");
        predictor.observe(piece.extent());
        let domains = self.partition.covering(&[piece.extent()]);
        let (intent, mut known) = (self.write_intent(how), Known::new());
        let mut unknown = peers.look_up(domains.iter().copied(), intent, &mut known);
        peers.widen(&mut unknown, intent);
        self.locate(peers, unknown, intent, &mut known);
        let place = known[&domains[0]];
        let owner = match place {
            Place::Node(owner) if domains.iter().all(|domain| known[domain] == place) => owner,
            _ => return self.write_to_owners(peers, &[piece], how, cache),
        };
        let buffer = &peers.loans[self.place];
        if buffer.write(piece).is_some() {
            self.count_shipped(owner, piece.bytes());
            return Ok(());
        }

        let repayment = self.start_repaying(peers);
        let wanted = self.lendable(peers, owner, predictor.predict());
        let borrow = (!wanted.is_empty()).then(|| {
            (LoanId { node: peers.node, place: self.place, number: buffer.ask(owner) }, wanted)
        });
        let request = Request::Write { extents: vec![piece.extent()], how, borrow };
        let (answer, _) = peers.finish(peers.start(owner, request, &[piece], domains.len()));
        repayment.map(|call| peers.finish(call));
        buffer.grant(if let Answer::Lent(lent) = &answer { lent } else { &[] });
        match answer {
            Answer::Failed(error) => Err(error),
            Answer::Places(_) => unreachable!("an owner keeps its domains"),
            _ => {
                self.count_shipped(owner, piece.bytes());
                Ok(())
            }
        }
    }

    /// The first of `predicted`, for as long as they fit in a loan and `owner` is known to own them.
    fn lendable(
        &self,
        peers: &Peers,
        owner: NodeId,
        predicted: impl Iterator<Item = Extent>,
    ) -> Vec<Extent> {
        let is_owners = |offset| match peers.places.get(self.partition.at(offset)) {
            Some(Place::Here { .. }) => owner == peers.node,
            place => place == Some(Place::Node(owner)),
        };
        let mut bytes = 0;
        let fits = |extent: &Extent| {
            bytes += extent.len;
            let is_within_one = self.partition.around(extent.offset).end() >= extent.end();
            bytes <= loans::MOST_BYTES && is_within_one && is_owners(extent.offset)
        };
        predicted.take(loans::MOST_EXTENTS).take_while(fits).collect()
    }

    pub(super) fn start_repaying(&self, peers: &Peers) -> Option<Call> {
        let (tag, place) = (peers.take_tag(), self.place);
        let pack = |number, pieces: &[Piece<'_>]| -> Message {
            let (loan, writer) = (LoanId { node: peers.node, place, number }, self.process());
            let extents = pieces.iter().map(|piece| piece.extent()).collect();
            peers.message(Body::Request(tag, Request::Repay { loan, extents, writer }), pieces)
        };
        let Some((owner, message)) = peers.loans[place].take(|_| true, pack) else {
            peers.return_tag(tag);
            return None;
        };
        Some(peers.start_message(owner, tag, message, 0, 0))
    }

    /// Stores `pieces` on this node: in the stage, or in the home file.
    pub fn store(&self, pieces: &[Piece<'_>], how: Storing, cache: &dyn LocalCache) -> Result<()> {
        let (pipeline, extents) = (&*self.pipeline, || pieces.iter().map(|piece| piece.extent()));
        let Some(last) = pieces.last() else { return Ok(()) };
        if how.coarse && (how.through || how.fill || pipeline.takes_fast_path(Operation::Write)) {
            let outcome = pipeline.write_home(pieces, how.fill);
            if outcome != Ok(false) {
                pipeline.store.stats.bypassed.add(total_bytes(pieces));
                cache.drop_copies(&mut extents());
                return outcome.map(drop);
            }
        }
        if how.through {
            pipeline.stop_copying().and_then(|()| pipeline.before_writing())?;
        }
        let staged = pipeline.in_blocks(pieces, |batch| {
            cache.make_room(pipeline.budget.block.count(total_bytes(batch)) + 1);
            let mut outcome = pipeline.write(batch, how.writer);
            if let Some(refusal) = outcome.as_ref().err().filter(|_| how.returned && !how.through) {
                pipeline.keep_despite(refusal, batch, how.writer.unwrap_or(self.node));
                outcome = Ok(());
            }
            // Even a write that failed may have changed some of its bytes.
            cache.drop_copies(&mut batch.iter().map(|piece| piece.extent()));
            outcome
        });
        drop(how.fill.then(|| self.begin_filling(reach(pieces))));
        if !how.through {
            return staged;
        }
        let sent = pipeline.send_through(staged, extents(), last.end());
        sent.inspect_err(|_| cache.forget())
    }
}
