//! A simulated rank. It takes the steps of `write.rs` and `read.rs`, for one byte at a time.

use super::node::Cached;
use super::{DOMAIN, Data, Event, Value, World};
use crate::cluster::message::{Answer, Body, Caller, Intent, LoanId, Request, Storing};
use crate::cluster::places::{Place, Version};
use crate::comm::NodeId;
use crate::extent::Extent;

/// The tag of a repayment, whose answer the rank does not wait for.
const REPAYING: u16 = 1;

pub enum Step {
    Begin,
    Sync,
    /// Acts on where the byte was found to be.
    Act(Option<Place>),
    CheckForCopies,
    Deliver(Value),
}

pub struct Loan {
    pub id: LoanId,
    owner: NodeId,
    lent: Vec<Extent>,
    pub written: Vec<(Extent, Value)>,
}

#[derive(Default)]
pub struct Rank {
    requests_left: usize,
    is_busy: bool,
    offset: u64,
    began: u64,
    /// `None` for a read.
    writing: Option<Value>,
    /// Set while it waits for a directory's answer.
    asked_at: Option<Version>,
    pub loan: Option<Loan>,
    loans: u64,
}

impl Rank {
    pub fn new(requests: usize) -> Rank {
        Rank { requests_left: requests, ..Rank::default() }
    }

    pub fn is_done(&self) -> bool {
        self.requests_left == 0 && !self.is_busy
    }

    fn byte(&self) -> Extent {
        Extent::new(self.offset, 1)
    }
}

impl World {
    fn call(&mut self, rank: usize, to: NodeId, request: Request, data: Data) {
        let tag = if matches!(request, Request::Repay { .. }) { REPAYING } else { 0 };
        let caller = Caller { address: rank as u32, tag, node: self.node_of(rank) };
        self.send(caller, to, Body::Request(tag, request), data);
    }

    fn end(&mut self, rank: usize) {
        self.ranks[rank].is_busy = false;
        if let Some(value) = self.ranks[rank].writing.take() {
            self.history.end_write(value);
        }
        self.schedule(Event::Step(rank, Step::Begin));
    }

    pub fn synced(&mut self, rank: usize) {
        // In a large job, one rank's check stands for all.
        if self.setup.everything || rank == 0 {
            self.history.check_home(&self.home, self.ranks[rank].began);
        }
        self.end(rank);
    }

    pub fn step(&mut self, rank: usize, step: Step) {
        let (node, offset) = (self.node_of(rank), self.ranks[rank].offset);
        match step {
            Step::Begin => self.begin(rank),
            Step::Sync => {
                (self.ranks[rank].is_busy, self.ranks[rank].began) = (true, self.history.now());
                self.nodes[node].syncing[1].push(rank);
                self.ask_for_sync(node);
            }
            Step::Act(place) => match self.ranks[rank].writing {
                Some(value) => self.write(rank, value, place),
                None => self.read(rank, place),
            },
            Step::CheckForCopies => {
                let domain = offset / DOMAIN;
                let is_private =
                    self.nodes[node].places.get(domain) == Some(Place::Here { copied: false });
                match is_private || self.setup.skips_check_after_store {
                    true => self.end(rank),
                    false => {
                        self.call(rank, node, Request::Wrote { domains: vec![domain] }, Vec::new())
                    }
                }
            }
            Step::Deliver(value) => {
                let cached = self.nodes[node].cache.get_mut(&offset);
                if let Some(cached) = cached.filter(|cached| **cached == Cached::Loading(rank)) {
                    *cached = Cached::Ready(value);
                }
                self.history.check(offset, value, self.ranks[rank].began);
                self.end(rank);
            }
        }
    }

    fn begin(&mut self, rank: usize) {
        let Some(left) = self.ranks[rank].requests_left.checked_sub(1) else { return };
        self.ranks[rank].requests_left = left;
        if self.setup.everything && self.random.u8(..20) == 0 {
            return self.step(rank, Step::Sync);
        }
        let (node, last) = (self.node_of(rank), self.ranks[rank].offset);
        let offset = match self.ranks[rank].began > 0 && self.random.bool() {
            true => last - last % DOMAIN + self.random.u64(..DOMAIN),
            false => self.random.u64(..self.setup.domains * DOMAIN),
        };
        let writing = self.random.bool().then(|| self.history.begin_write(offset));
        let own = &mut self.ranks[rank];
        (own.is_busy, own.offset, own.writing, own.began) =
            (true, offset, writing, self.history.now());
        if writing.is_none() && !self.nodes[node].met_direct {
            match self.nodes[node].cache.get(&offset) {
                Some(&Cached::Ready(value)) => return self.step(rank, Step::Deliver(value)),
                _ => self.nodes[node].cache.insert(offset, Cached::Loading(rank)),
            };
        }
        let place = self.nodes[node].places.get(offset / DOMAIN);
        self.schedule(Event::Step(rank, Step::Act(place)));
    }

    fn locate(&mut self, rank: usize, intent: Intent) {
        let (node, domain) = (self.node_of(rank), self.ranks[rank].offset / DOMAIN);
        self.ranks[rank].asked_at = Some(self.nodes[node].places.version(domain));
        let request = Request::Locate { domains: vec![domain], intent };
        self.call(rank, self.partition.directory(domain), request, Vec::new());
    }

    fn read(&mut self, rank: usize, place: Option<Place>) {
        let (node, byte) = (self.node_of(rank), self.ranks[rank].byte());
        let request = Request::Read { extents: vec![byte], keep: true, cached: false };
        let directory = self.partition.directory(byte.offset / DOMAIN);
        match place {
            Some(Place::Node(owner)) => self.call(rank, owner, request, Vec::new()),
            // As a collective call does.
            None | Some(Place::Leased) if directory != node && self.random.u8(..4) == 0 => {
                self.call(rank, directory, request, Vec::new());
            }
            None => self.locate(rank, Intent::Read),
            Some(_) => {
                self.schedule(Event::Step(rank, Step::Deliver(self.read_on(node, byte.offset))))
            }
        }
    }

    fn write(&mut self, rank: usize, value: Value, place: Option<Place>) {
        let (node, byte) = (self.node_of(rank), self.ranks[rank].byte());
        let request =
            |borrow| Request::Write { extents: vec![byte], how: Storing::default(), borrow };
        let directory = self.partition.directory(byte.offset / DOMAIN);
        match (place, self.random.u8(..16)) {
            (Some(Place::Here { .. }), _) => {
                self.store_on(node, byte.offset, value);
                self.schedule(Event::Step(rank, Step::CheckForCopies));
            }
            (Some(Place::Home), _) => {
                self.home.insert(byte.offset, value);
                self.end(rank);
            }
            (Some(Place::Node(owner)), _) => {
                if let Some(loan) =
                    self.ranks[rank].loan.as_mut().filter(|it| it.lent.contains(&byte))
                {
                    loan.written.push((byte, value));
                    return self.end(rank);
                }
                let borrow = self.random.bool().then(|| self.borrow(rank, owner));
                self.call(rank, owner, request(borrow), vec![value]);
            }
            // As a collective call does.
            (_, 0..4) if directory != node => {
                self.call(rank, directory, request(None), vec![value])
            }
            (_, 4) if self.setup.everything => self.locate(rank, Intent::WriteDirect),
            _ => self.locate(rank, Intent::Write),
        }
    }

    /// Repays the rank's loan, and asks for some bytes of the domain that it is writing.
    fn borrow(&mut self, rank: usize, owner: NodeId) -> (LoanId, Vec<Extent>) {
        if let Some(Loan { id, owner, written, .. }) = self.ranks[rank].loan.take() {
            let (extents, data) = written.into_iter().unzip();
            self.call(rank, owner, Request::Repay { loan: id, extents, writer: 0 }, data);
        }
        let (node, place, own) =
            (self.node_of(rank), rank % self.setup.ranks_on_node, &mut self.ranks[rank]);
        own.loans += 1;
        let (id, first) =
            (LoanId { node, place, number: own.loans }, own.offset - own.offset % DOMAIN);
        own.loan = Some(Loan { id, owner, lent: Vec::new(), written: Vec::new() });
        let wanted = (first..first + DOMAIN).filter(|_| self.random.bool());
        (id, wanted.map(|offset| Extent::new(offset, 1)).collect())
    }

    pub fn answered(&mut self, caller: Caller, answer: Answer, data: Data) {
        let (rank, node) = (caller.address as usize, &mut self.nodes[caller.node]);
        match answer {
            _ if caller.tag == REPAYING => {}
            Answer::Places(places) => {
                let (domain, place) = places[0];
                let version =
                    self.ranks[rank].asked_at.take().unwrap_or(node.places.version(domain));
                node.met_direct |= place == Place::Home;
                node.places.learn(domain, place, version, caller.node);
                self.schedule(Event::Step(rank, Step::Act(Some(place))));
            }
            Answer::Lent(lent) => {
                self.ranks[rank].loan.take_if(|_| lent.is_empty());
                self.ranks[rank].loan.iter_mut().for_each(|loan| loan.lent.clone_from(&lent));
                self.end(rank);
            }
            _ if self.ranks[rank].writing.is_none() => self.step(rank, Step::Deliver(data[0])),
            _ => {
                self.ranks[rank].loan.take_if(|loan| loan.lent.is_empty());
                self.end(rank);
            }
        }
    }
}
