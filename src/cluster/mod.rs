//! Who holds which bytes. This is the only module that knows of other nodes.
//!
//! The file is cut into domains. One that anybody has written has one *owner* node, which holds all
//! its dirty bytes. A domain's *directory* node grants it to the first writer, and requests for it
//! are shipped to the owner from then on. Any node may cache any domain, and is told to drop its
//! copies before a write there returns. A node that is alone owns everything, and sends nothing.

mod adoption;
mod exchange;
mod gaps;
mod loans;
mod locate;
pub mod message;
mod outbox;
mod partition;
mod peers;
mod places;
mod predictor;
pub mod protocol;
mod read;
#[cfg(test)]
mod simulator;
mod tasks;
mod write;
mod zone;

pub use adoption::Owners;
pub use exchange::Reader;
pub use message::{Storing, Task};
pub use outbox::LEAST_DEFERRED;
pub use partition::Partition;
pub use peers::{Connection, Endpoint, Peers};
pub use places::{MOST_NODES, Places};
pub use read::Reading;
pub use tasks::Receipt;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::clock::Moment;
use crate::comm::{NodeId, Team};
use crate::error::Result;
use crate::extent::{Extent, Operation, Rank};
use crate::settings::Visibility;
use crate::shm::{Arena, Table};
use crate::span::Piece;
use crate::stage::{Order, Pipeline};
use crate::store::Grain;
use exchange::Exchange;
use message::{Answer, Report, Request};
use places::Place;
use protocol::COORDINATOR;

/// One node keeps the starts of the streams in each stretch of this length.
const STREAM_REGION: u64 = 64 << 20;

/// What a write needs of the node's cache.
pub trait LocalCache {
    /// Frees frames for `blocks` to be staged.
    fn make_room(&self, blocks: usize);
    fn drop_copies(&self, extents: &mut dyn Iterator<Item = Extent>);
    /// Makes no use of what was known of the file's content and size.
    fn forget(&self);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ownership {
    /// No other node writes, so this one may buffer and cache anything.
    Private,
    /// Domains have owners.
    Directory,
    /// There is no service, so writes go home before they return, and nothing is cached.
    Home,
    /// The same, but the program has asked to see other nodes' writes only after a sync.
    UntilSync,
}

pub struct Cluster {
    pub pipeline: Arc<Pipeline>,
    pub partition: Arc<Partition>,
    ownership: Ownership,
    node: NodeId,
    place: usize,
    /// `None` if there are no other nodes, or no service.
    peers: Option<Peers>,
    /// `None` if there are no other nodes.
    exchange: Option<Exchange>,
    /// The count of the job's dropped writes that this rank last heard of.
    drops_reported: AtomicU64,
    /// By place on the node: the syncs that have stored their data.
    syncs: Table<AtomicU64>,
}

impl Cluster {
    /// There is a `connection` if there are other nodes, and each has a service. An open that has
    /// `adopted` undrained data has owners, even if it only reads.
    pub fn new(
        arena: &mut Arena,
        team: &Team,
        pipeline: Arc<Pipeline>,
        grains: &[Grain],
        connection: Option<Connection>,
        visibility: Visibility,
        adopted: bool,
    ) -> Result<Cluster> {
        let (node, store) = (&team.node, &pipeline.store);
        let window = pipeline.budget.window(Operation::Write);
        let has_owners = store.home.is_writable() || adopted;
        let partition = Partition::new(grains, window, node.aggregators.clone(), node.count);
        let partition = Arc::new(if has_owners { partition } else { partition.for_readers() });
        let peers = connection.map(|it| Peers::new(arena, it, node, &pipeline)).transpose()?;
        let ownership = match visibility {
            _ if node.count == 1 || !has_owners => Ownership::Private,
            _ if peers.is_some() => Ownership::Directory,
            Visibility::Immediate => Ownership::Home,
            Visibility::Sync => Ownership::UntilSync,
        };
        Ok(Cluster {
            exchange: (node.count > 1).then(|| Exchange::new(arena, window)).transpose()?,
            pipeline,
            partition,
            ownership,
            node: node.number,
            place: node.place,
            peers,
            drops_reported: AtomicU64::new(0),
            syncs: arena.atomics(node.size)?,
        })
    }

    pub fn peers(&self) -> Option<&Peers> {
        self.peers.as_ref()
    }

    pub fn is_alone(&self) -> bool {
        self.exchange.is_none()
    }

    /// This rank's number in the job, where each node's ranks are numbered in a row.
    pub fn process(&self) -> Rank {
        self.pipeline.process
    }

    /// Whether the node hears of every write that would outdate a copy.
    pub fn is_coherent(&self) -> bool {
        match self.ownership {
            Ownership::Private => true,
            Ownership::Directory => {
                self.peers.as_ref().is_some_and(|it| !it.met_direct.load(SeqCst))
            }
            Ownership::Home | Ownership::UntilSync => false,
        }
    }

    /// Whether every rank sees a write that any node holds. It is the same on all nodes.
    pub fn shares_writes(&self) -> bool {
        matches!(self.ownership, Ownership::Private | Ownership::Directory)
    }

    /// Whether the node may hold writes that the home file lacks.
    pub fn buffers_writes(&self) -> bool {
        self.ownership != Ownership::Home
    }

    /// Whether no other node holds or caches `extent`, or needs to hear of a write there.
    #[inline(always)]
    pub fn is_direct(&self, extent: Extent) -> bool {
        let is_at_home = |peers: &Peers| {
            let domains = [extent.offset, extent.end() - 1].map(|offset| self.partition.at(offset));
            domains.iter().all(|&domain| peers.places.get(domain) == Some(Place::Home))
                && !peers.outboxes.are_awaited(extent)
        };
        self.ownership != Ownership::Directory || self.peers.as_ref().is_some_and(is_at_home)
    }

    fn count_exchanged(&self, other: NodeId, bytes: u64) {
        self.pipeline.store.stats.exchanged.add(if other == self.node { 0 } else { bytes });
    }

    fn count_shipped(&self, other: NodeId, bytes: u64) {
        self.count_exchanged(other, bytes);
        self.pipeline.store.stats.shipped.add(if other == self.node { 0 } else { bytes });
    }

    /// Tells the node's service that other ranks are about to send it requests.
    pub fn expect_requests(&self) {
        self.peers.iter().for_each(|peers| peers.tasks.wake_up().notify());
    }

    /// Asks every node's service for `task`, if other nodes could have anything to do.
    pub fn begin_everywhere(&self, task: Task) -> Option<Receipt> {
        let matters = self.ownership == Ownership::Directory || task == Task::Forget;
        self.peers.as_ref().filter(|_| matters).map(|peers| peers.tasks.ask(task))
    }

    /// Returns whether every node has done the task by `deadline`.
    pub fn wait_for(&self, receipt: Receipt, deadline: Moment) -> bool {
        self.peers.as_ref().is_some_and(|peers| peers.tasks.wait(receipt, deadline))
    }

    fn report_of(&self, task: Task) -> Report {
        self.await_delivery(Extent::ALL, Moment::NEVER);
        let done = self.begin_everywhere(task).filter(|&it| self.wait_for(it, Moment::NEVER));
        done.and(self.peers.as_ref()).map_or_else(Report::default, |peers| peers.tasks.report(task))
    }

    /// Has the other nodes do `task`. The caller sees to its own.
    pub fn on_other_nodes(&self, task: Task) -> Result<()> {
        self.report_of(task).failure.map_or(Ok(()), Err)
    }

    /// What this node says after a task that ended in `outcome`.
    pub fn report(&self, outcome: Result<()>) -> Report {
        let store = &self.pipeline.store;
        Report {
            pending_end: self.pipeline.pending_end(),
            failure: outcome.err(),
            dropped: store.home.rejections.so_far(),
            has_unsealed: store.flash.awaits_seal(),
            has_new_marker: store.holder.awaits_others(),
            last_change: store.flash.last_change(),
            fewest_syncs: self.syncs.iter().map(|count| count.load(SeqCst)).min(),
        }
    }

    /// Makes the writes that all nodes hold durable. It also fails, once, if any has dropped some.
    pub fn sync(&self) -> Result<()> {
        let mut others = self.report_of(Task::Sync);
        let (failure, dropped) = (others.failure.take(), others.dropped.take());
        let synced = self.pipeline.sync();
        let sealed = self.seal(others);
        synced.and(sealed).and_then(|()| self.pipeline.store.home.rejections.report())?;
        let news =
            dropped.filter(|&(count, _)| self.drops_reported.fetch_max(count, SeqCst) < count);
        failure.or(news.map(|(_, error)| error)).map_or(Ok(()), Err)
    }

    /// Whether the job made the home file's last change, if that was at `last_change`.
    pub fn made_last_change(&self, last_change: u64) -> bool {
        self.pipeline.store.home.stamp().is_ok_and(|now| now.modified as u64 == last_change)
    }

    /// Ends this rank's sync, of which the `others` have reported. Ranks do not wait for each other
    /// in a sync, so only the last can know that the job has stopped writing.
    fn seal(&self, mut others: Report) -> Result<()> {
        let own = self.syncs[self.place].fetch_add(1, SeqCst) + 1;
        if self.pipeline.router.has_flash() {
            others = self.report_of(Task::Size);
        }
        let all = others.and(self.report(Ok(())));
        let must_join = all.has_new_marker && !self.is_alone();
        let lead = own.saturating_sub(all.fewest_syncs.unwrap_or(own));
        if !must_join && (lead == 1 || !all.has_unsealed) {
            return Ok(());
        }
        // A rank that syncs again before the others have may expect another program's writes.
        if all.has_unsealed && (lead > 1 || !self.made_last_change(all.last_change)) {
            self.on_other_nodes(Task::Forget).and(self.pipeline.stop_copying())?;
        }
        self.on_other_nodes(Task::Seal).and(self.pipeline.order(Order::Seal))
    }

    /// The file's size with what any node holds, or a smaller one that still reaches `end`.
    pub fn size_up_to(&self, end: u64) -> Result<u64> {
        let local = self.pipeline.size()?;
        if local >= end || self.ownership != Ownership::Directory {
            return Ok(local);
        }
        // The home file last, since data may be on its way there.
        let pending_end = self.report_of(Task::Size).pending_end;
        Ok(self.pipeline.size()?.max(pending_end))
    }

    /// Collective, once no rank makes requests any more. Afterwards none is under way.
    pub fn quiesce(&self, team: &Team) {
        self.hand_in();
        team.barrier();
    }

    /// Returns once all of this rank's writes are with their owners.
    pub fn hand_in(&self) {
        self.await_delivery(Extent::ALL, Moment::NEVER);
        if let Some(peers) = &self.peers
            && let Some(call) = self.start_repaying(peers)
        {
            peers.finish(call);
            peers.loans[self.place].grant(&[]);
        }
    }

    /// For a process that is ending, and has no answer from the other nodes: puts the writes that
    /// this node holds for them in the home file. No later write to those bytes can have been
    /// made, and the node still has them if the owners do answer.
    pub fn write_unshipped_home(&self) {
        let (Some(peers), home) = (&self.peers, &self.pipeline.store.home) else { return };
        let write = |piece: Piece<'_>| home.write_at_exit(piece);
        peers.outboxes.each_piece(&self.pipeline.frames, write);
        peers.loans.iter().for_each(|loan| loan.each_unacknowledged(write));
    }

    /// Advances or sets the shared file pointer, and returns its old value. `None` if there is no
    /// service to keep it.
    pub fn move_shared_pointer(&self, advance: bool, value: u64) -> Option<u64> {
        match self.peers.as_ref()?.call(COORDINATOR, Request::Pointer { advance, value }) {
            Answer::Offset(old) => old,
            _ => None,
        }
    }

    fn stream_keeper(&self, offset: u64) -> NodeId {
        (offset / STREAM_REGION) as usize % self.partition.nodes()
    }

    /// Lets other nodes know that this rank has begun a stream of reads at `offset`.
    pub fn announce_stream(&self, offset: u64) {
        if let Some(peers) = &self.peers {
            peers.call(
                self.stream_keeper(offset),
                Request::StreamBegan { rank: self.process(), offset },
            );
        }
    }

    /// Where the first stream in `extent` began, if any node has announced one there.
    pub fn next_stream(&self, extent: Extent) -> Option<u64> {
        let (peers, first) = (self.peers.as_ref()?, extent.offset - extent.offset % STREAM_REGION);
        (first..extent.end()).step_by(STREAM_REGION as usize).find_map(|start| {
            let part = extent.intersect(Extent::new(start, STREAM_REGION));
            match peers.call(self.stream_keeper(start), Request::NextStream(part)) {
                Answer::Offset(found) => found,
                _ => None,
            }
        })
    }
}
