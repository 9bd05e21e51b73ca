//! A rank's calls to the services of an open's nodes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use crossbeam::queue::SegQueue;

use super::loans::{self, LoanBuffer};
use super::message::{Answer, Body, Header, LONGEST_ERROR, Message, OpenId, Request, SERVICE};
use super::outbox::Outboxes;
use super::partition::Share;
use super::places::Places;
use super::predictor::Predictor;
use super::tasks::Tasks;
use crate::comm::{Address, Network, Node, NodeId, Tag, Transfer};
use crate::error::Result;
use crate::extent::Extent;
use crate::shm::{Arena, Shared};
use crate::span::{Piece, reach, runs, total_bytes};
use crate::stage::Pipeline;
use crate::stats::Stats;

/// With domains of 1 MiB, a node remembers the places of 64 GiB.
const PLACE_SLOTS: usize = 1 << 16;
/// A message is closed at this size, so that it is still in the CPU's cache for its next copy.
const PARCEL: u64 = 1 << 20;
/// The most data and messages that one call has under way.
const MOST_UNDER_WAY: (u64, usize) = (4 << 20, 64);
/// More than a domain's place or a lent extent takes in an answer.
const ROOM_FOR_EACH: usize = 24;

/// One process's end of the network.
pub struct Endpoint {
    pub network: Box<dyn Network>,
    /// Each call under way has a tag of its own for its answer.
    last_tag: AtomicU16,
    free_tags: SegQueue<Tag>,
}

impl Endpoint {
    pub fn new(network: Box<dyn Network>) -> Endpoint {
        Endpoint { network, last_tag: AtomicU16::new(SERVICE), free_tags: SegQueue::new() }
    }
}

/// How the processes of one open reach each other.
pub struct Connection {
    pub endpoint: Arc<Endpoint>,
    pub open: OpenId,
    /// By node.
    pub leaders: Vec<Address>,
}

/// A request that has been sent.
#[must_use = "its buffers are in use until it is finished"]
pub struct Call {
    tag: Tag,
    request: Box<dyn Transfer>,
    answer: Box<dyn Transfer>,
}

/// The pieces that go to one node in one message.
pub struct Parcel<'a> {
    pub to: NodeId,
    pub shares: Vec<Share<'a>>,
    pub pieces: Vec<Piece<'a>>,
    pub bytes: u64,
}

impl Parcel<'_> {
    pub fn extents(&self) -> Vec<Extent> {
        runs(&self.pieces).map(reach).collect()
    }
}

pub struct Peers {
    pub connection: Connection,
    pub node: NodeId,
    pub places: Places,
    pub tasks: Tasks,
    /// By place on the node.
    pub loans: Vec<LoanBuffer>,
    pub(super) outboxes: Outboxes,
    /// Set once the node has met a domain that no node may cache.
    pub(super) met_direct: Shared<AtomicBool>,
    /// Its lock is held for all of a small write, so a rank has one loan at a time.
    pub(super) predictor: Mutex<Predictor>,
    /// By operation: the domain after those that this process last asked about, and how many it
    /// has asked about in a row.
    pub(super) streaks: Mutex<[(u64, u64); 2]>,
    stats: Arc<Stats>,
}

impl Peers {
    pub fn new(
        arena: &mut Arena,
        connection: Connection,
        node: &Node,
        pipeline: &Pipeline,
    ) -> Result<Peers> {
        let loans = (0..node.size).map(|_| LoanBuffer::new(arena, loans::MOST_BYTES));
        Ok(Peers {
            connection,
            node: node.number,
            loans: loans.collect::<Result<_>>()?,
            places: Places::new(arena, PLACE_SLOTS)?,
            tasks: Tasks::new(arena)?,
            outboxes: Outboxes::new(arena, node, pipeline.budget)?,
            met_direct: arena.shared()?,
            predictor: Mutex::default(),
            streaks: Mutex::default(),
            stats: pipeline.store.stats.clone(),
        })
    }

    pub fn message(&self, body: Body, data: &[Piece<'_>]) -> Message {
        Message::with_data(&Header { open: self.connection.open, from: self.node, body }, data)
    }

    /// Sends `message` to a node's service.
    pub fn send(&self, to: NodeId, message: Message) -> Box<dyn Transfer> {
        let Connection { endpoint, leaders, .. } = &self.connection;
        let sending = endpoint.network.start_send(leaders[to], SERVICE, message.buffer);
        if to == self.node {
            self.tasks.wake_up().notify();
        }
        sending
    }

    pub(super) fn take_tag(&self) -> Tag {
        let Endpoint { last_tag, free_tags, .. } = &*self.connection.endpoint;
        free_tags.pop().unwrap_or_else(|| last_tag.fetch_add(1, SeqCst) + 1)
    }

    pub(super) fn return_tag(&self, tag: Tag) {
        self.connection.endpoint.free_tags.push(tag);
    }

    /// Sends a request whose answer lists up to `items` places or extents, and has `data` bytes.
    pub(super) fn start_message(
        &self,
        to: NodeId,
        tag: Tag,
        message: Message,
        items: usize,
        data: u64,
    ) -> Call {
        let Connection { endpoint, leaders, .. } = &self.connection;
        let room = LONGEST_ERROR + (items + 1) * ROOM_FOR_EACH + data as usize;
        // Posted first, so that a node that answers never waits for this rank to get round to it.
        let answer = endpoint.network.start_receive(leaders[to], tag, room);
        self.stats.round_trips.add((to != self.node).into());
        Call { tag, request: self.send(to, message), answer }
    }

    pub(super) fn start(
        &self,
        to: NodeId,
        request: Request,
        data: &[Piece<'_>],
        domains: usize,
    ) -> Call {
        let (items, bytes) = match &request {
            Request::Read { extents, .. } => (0, extents.iter().map(|extent| extent.len).sum()),
            Request::Write { borrow: Some((_, wanted)), .. } => (wanted.len(), 0),
            _ => (0, 0),
        };
        let tag = self.take_tag();
        self.start_message(
            to,
            tag,
            self.message(Body::Request(tag, request), data),
            domains + items,
            bytes,
        )
    }

    pub(super) fn finish(&self, call: Call) -> (Answer, Message) {
        call.request.finish();
        let answer = Message::open(call.answer.finish());
        self.return_tag(call.tag);
        answer
    }

    pub(super) fn call(&self, to: NodeId, request: Request) -> Answer {
        self.finish(self.start(to, request, &[], 0)).0
    }

    /// Packs each node's shares. Nodes take turns, from the one after this, so that the ranks of a
    /// collective call do not all start on the same.
    pub(super) fn parcels<'a>(&self, shares: Vec<(NodeId, Share<'a>)>) -> Vec<Parcel<'a>> {
        let mut by_node = BTreeMap::<NodeId, Vec<Parcel<'a>>>::new();
        for (to, share) in shares {
            let parcels = by_node.entry(to).or_default();
            if parcels.last().is_none_or(|last| last.bytes + total_bytes(&share.pieces) > PARCEL) {
                parcels.push(Parcel { to, shares: Vec::new(), pieces: Vec::new(), bytes: 0 });
            }
            let parcel = parcels.last_mut().expect("pushed above");
            parcel.bytes += total_bytes(&share.pieces);
            parcel.pieces.extend(&share.pieces);
            parcel.shares.push(share);
        }
        let mut all: Vec<_> =
            by_node.into_values().flat_map(|it| it.into_iter().enumerate()).collect();
        all.sort_by_key(|(turn, parcel)| (*turn, parcel.to <= self.node));
        all.into_iter().map(|(_, parcel)| parcel).collect()
    }

    /// Makes a call for each parcel, a bounded number at a time, and does `meanwhile` beside the
    /// first of them. Returns what that returns.
    pub(super) fn ship<'a, T>(
        &self,
        parcels: Vec<Parcel<'a>>,
        start: impl Fn(&Parcel<'a>) -> Call,
        meanwhile: impl FnOnce() -> T,
        mut answered: impl FnMut(Parcel<'a>, Answer, Message),
    ) -> T {
        let (mut waiting, mut under_way) =
            (parcels.into_iter(), VecDeque::<(Call, Parcel<'a>)>::new());
        let mut top_up = |under_way: &mut VecDeque<(Call, Parcel<'a>)>| {
            while under_way.iter().map(|(_, parcel)| parcel.bytes).sum::<u64>() < MOST_UNDER_WAY.0
                && under_way.len() < MOST_UNDER_WAY.1
                && let Some(parcel) = waiting.next()
            {
                under_way.push_back((start(&parcel), parcel));
            }
        };
        top_up(&mut under_way);
        let outcome = meanwhile();
        while let Some((call, parcel)) = under_way.pop_front() {
            let (answer, message) = self.finish(call);
            answered(parcel, answer, message);
            top_up(&mut under_way);
        }
        outcome
    }
}
