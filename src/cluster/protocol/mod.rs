//! One node's side of the protocol, as a state machine with no MPI, threads or files in it.
//!
//! Messages may be delayed and reordered at will. These things hold:
//!
//! - A domain gets its owner once, and keeps it until the close.
//! - A write is answered only when every copy that was made before it has been dropped.
//! - Lent bytes are read, written or copied by nobody else until the loan has been repaid.

mod coordinator;
mod directory;
mod lender;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::Owners;
use super::message::{Answer, Caller, Intent, LoanId, Notice, Report, Request, Storing, Task};
use super::partition::{DomainId, Partition};
use super::places::{Place, Places};
use crate::comm::NodeId;
use crate::error::Result;
use crate::extent::{Extent, Rank};
use coordinator::Coordinator;
use directory::Directory;
use lender::Lender;

/// The node that coordinates tasks and keeps the shared file pointer.
pub const COORDINATOR: NodeId = 0;

/// What the protocol has its node do.
pub trait Effects {
    /// The file data in a message.
    type Data;

    fn places(&self) -> &Places;
    fn answer(&mut self, caller: Caller, answer: Answer);
    fn notify(&mut self, to: NodeId, notice: Notice);
    /// Takes `extents` out of the node's cache.
    fn drop_copies(&mut self, extents: &[Extent]);
    /// Stores the data, and then drops the node's copies of it.
    fn store(&mut self, extents: &[Extent], data: Self::Data, how: Storing) -> Result<()>;
    /// The same for writes that have already returned, and so cannot be refused.
    fn store_repaid(&mut self, extents: &[Extent], data: Self::Data, writer: Rank);
    /// Starts a read, and answers when it is done.
    fn read(&mut self, caller: Caller, extents: Vec<Extent>, cached: bool);
    /// Starts filling the gaps in `extent`, and answers when that is done.
    fn fill_gaps(&mut self, caller: Caller, extent: Extent);
    /// Sends `Notice::Repaid` to `owner`, unless the borrower has repaid the loan itself.
    fn repay(&mut self, owner: NodeId, loan: LoanId);
    /// The borrower need no longer keep what it has repaid.
    fn received(&mut self, loan: LoanId);
    /// Starts a task, and sends `Notice::Ran` to the coordinator when it is done.
    fn run(&mut self, task: Task);
    /// All nodes have done a task that this node asked for.
    fn finished(&mut self, task: Task, report: Report);
}

enum Work<D> {
    Request(Caller, Request, D),
    Task(Task),
}

pub struct Protocol<D> {
    node: NodeId,
    partition: Arc<Partition>,
    directory: Directory,
    lender: Lender,
    /// What waits for loans to be repaid, oldest first. Meanwhile nothing more is lent.
    blocked: VecDeque<Work<D>>,
    coordinator: Coordinator,
    shared_pointer: u64,
    stream_starts: BTreeMap<Rank, u64>,
}

impl<D> Protocol<D> {
    pub fn new(node: NodeId, partition: Arc<Partition>) -> Protocol<D> {
        Protocol {
            node,
            directory: Directory::new(node, partition.clone()),
            lender: Lender::default(),
            blocked: VecDeque::new(),
            coordinator: Coordinator::new(partition.nodes()),
            shared_pointer: 0,
            stream_starts: BTreeMap::new(),
            partition,
        }
    }

    /// Before any request.
    pub fn assign(&mut self, owners: &Owners) {
        self.directory.assign(owners);
    }

    pub fn has_loans(&self) -> bool {
        !self.lender.is_empty()
    }

    pub fn request(
        &mut self,
        caller: Caller,
        request: Request,
        data: D,
        effects: &mut impl Effects<Data = D>,
    ) {
        if let Request::Read { extents, .. } | Request::Write { extents, .. } = &request {
            let domains = self.partition.covering(extents);
            let moved = self.directory.elsewhere(&domains);
            if !moved.is_empty() {
                return self.directory.answer(domains, caller, Answer::Places(moved), effects);
            }
            if self.lender.recall(extents, effects) {
                return self.blocked.push_back(Work::Request(caller, request, data));
            }
        }
        match request {
            Request::Locate { domains, intent } => {
                let locate =
                    |&domain| (domain, self.directory.locate(domain, caller.node, intent, effects));
                let answer = Answer::Places(domains.iter().map(locate).collect());
                self.directory.answer(domains, caller, answer, effects);
            }
            Request::Read { extents, keep, cached } => {
                let domains = self.partition.covering(&extents);
                if keep {
                    domains
                        .iter()
                        .for_each(|&domain| self.directory.add_reader(domain, caller.node));
                }
                // Before the read, so that a local write either is in it or revokes it.
                self.publish(&domains, effects);
                effects.read(caller, extents, cached);
            }
            Request::Write { extents, how, borrow } => {
                let mut domains = self.partition.covering(&extents);
                for &domain in &domains {
                    self.directory.locate(domain, self.node, Intent::Write, effects);
                }
                let mut answer = Answer::from(effects.store(&extents, data, how));
                if let Some((loan, wanted)) =
                    borrow.filter(|_| answer == Answer::Done && self.blocked.is_empty())
                {
                    let lent = self.lender.lend(loan, wanted);
                    domains.extend(self.partition.covering(&lent));
                    // First, so that no rank of this node makes a new copy.
                    self.publish(&domains, effects);
                    effects.drop_copies(&lent);
                    answer = Answer::Lent(lent);
                }
                self.answer_write(domains, caller, answer, effects);
            }
            Request::Wrote { domains } => self.answer_write(domains, caller, Answer::Done, effects),
            Request::Repay { loan, extents, writer } => {
                self.repaid(loan, &extents, data, writer, effects);
                effects.answer(caller, Answer::Done);
            }
            Request::FillGaps(extent) => effects.fill_gaps(caller, extent),
            Request::Pointer { advance, value } => {
                let new = if advance { self.shared_pointer.saturating_add(value) } else { value };
                let old = std::mem::replace(&mut self.shared_pointer, new);
                effects.answer(caller, Answer::Offset(Some(old)));
            }
            Request::StreamBegan { rank, offset } => {
                self.stream_starts.insert(rank, offset);
                effects.answer(caller, Answer::Done);
            }
            Request::NextStream(extent) => {
                let starts = self.stream_starts.values().copied();
                let first = starts.filter(|start| extent.range().contains(start)).min();
                effects.answer(caller, Answer::Offset(first));
            }
        }
    }

    pub fn notice(
        &mut self,
        from: NodeId,
        notice: Notice,
        data: D,
        effects: &mut impl Effects<Data = D>,
    ) {
        match notice {
            Notice::Revoke { domain, serial } => {
                // In this order: a load that the cache does not catch must find the lease gone.
                effects.places().end_lease(domain);
                effects.drop_copies(&[self.partition.extent(domain)]);
                effects.notify(from, Notice::Revoked { domain, serial });
            }
            Notice::Revoked { domain, serial } => {
                self.directory.revoked(domain, serial, effects);
                self.publish(&[domain], effects);
            }
            Notice::Recall(loan) => effects.repay(from, loan),
            Notice::Repaid { loan, extents, writer } => {
                self.repaid(loan, &extents, data, writer, effects);
                effects.notify(from, Notice::Received(loan));
            }
            Notice::Received(loan) => effects.received(loan),
            Notice::Ask(task) => self.coordinator.ask(task, from, effects),
            Notice::Run(task) => self.run(task, effects),
            Notice::Ran(task, report) => self.coordinator.ran(task, report, effects),
            Notice::Finished(task, report) => effects.finished(task, report),
        }
    }

    /// Recalls the loans that were already out at the last tick, so that their data goes home.
    pub fn tick(&mut self, effects: &mut impl Effects) {
        self.lender.tick(effects);
    }

    fn run(&mut self, task: Task, effects: &mut impl Effects) {
        if self.lender.recall(&[Extent::ALL], effects) {
            self.blocked.push_back(Work::Task(task));
        } else {
            effects.run(task);
        }
    }

    fn answer_write(
        &mut self,
        domains: Vec<DomainId>,
        caller: Caller,
        answer: Answer,
        effects: &mut impl Effects,
    ) {
        domains.iter().for_each(|&domain| self.directory.revoke(domain, effects));
        self.publish(&domains, effects);
        self.directory.answer(domains, caller, answer, effects);
    }

    fn repaid(
        &mut self,
        loan: LoanId,
        extents: &[Extent],
        data: D,
        writer: Rank,
        effects: &mut impl Effects<Data = D>,
    ) {
        effects.store_repaid(extents, data, writer);
        let lent = self.lender.end(loan);
        self.publish(&self.partition.covering(&lent), effects);
        for _ in 0..self.blocked.len() {
            match self.blocked.pop_front().expect("counted above") {
                Work::Request(caller, request, data) => {
                    self.request(caller, request, data, effects)
                }
                Work::Task(task) => self.run(task, effects),
            }
        }
    }

    /// Tells the node's ranks what they may do by themselves in those of `domains` that it owns.
    fn publish(&self, domains: &[DomainId], effects: &mut impl Effects) {
        for &domain in domains.iter().filter(|&&domain| self.directory.is_own(domain)) {
            let place = match self.lender.has_lent(self.partition.extent(domain)) {
                true => Place::Node(self.node),
                false => Place::Here { copied: self.directory.is_copied(domain) },
            };
            effects.places().publish(domain, place);
        }
    }
}
