//! Write-behind for the shipping of a collective write, in a program that computes between them.
//!
//! Each rank copies its request into its outbox in the node's memory, and returns. The nodes'
//! services then deliver the outboxes, as ordinary writes to the owners. Every rank took part in the
//! call, so every rank knows which bytes are on their way, and waits for them before it uses any.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::{Cluster, LocalCache, Ownership, Receipt, Storing, Task};
use crate::clock::Moment;
use crate::comm::{Node, Team};
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::{Strided, Walk};
use crate::shm::{Arena, FrameId, Frames, Locked, Table};
use crate::span::{Piece, Span, stream_all};
use crate::stage::Budget;

/// A program that has paused this long before a write is expected to pause after it.
const PAUSE: Duration = Duration::from_millis(5);
/// A smaller call is shipped in less time than it takes to start a delivery.
pub const LEAST_DEFERRED: u64 = 256 << 10;
/// An outbox has room to list pieces of this mean length. Shorter ones cost more to list and copy
/// than to ship.
const SHORTEST_PIECE: u64 = 128;
/// In place of a receipt's number: nothing is on its way, or this rank has yet to ask for it.
const DELIVERED: u64 = 0;
const NOT_ASKED: u64 = u64::MAX;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Used {
    extents: usize,
    bytes: usize,
}

/// One rank's. The extents' bytes lie end to end in the frames.
struct Outbox {
    used: Table<Used>,
    extents: Table<Extent>,
    frames: Table<FrameId>,
}

impl Outbox {
    /// Takes as many of the walk's pieces as there is room for.
    fn fill(&mut self, walk: &mut Walk<'_>, pool: &Frames) {
        let (used, block) = (&mut self.used[0], pool.block().bytes() as usize);
        let mut copies = Vec::<[Span<'_>; 2]>::new();
        while let Some(offset) = walk.next_offset().filter(|_| used.extents < self.extents.len()) {
            let (index, within) = (used.bytes / block, used.bytes % block);
            if within == 0 {
                let has_slot = index < self.frames.len();
                let Some(frame) = has_slot.then(|| pool.take_optional()).flatten() else { break };
                self.frames[index] = frame;
            }
            let piece = walk.take((block - within) as u64).expect("it has an offset");
            match self.extents[..used.extents].last_mut() {
                Some(last) if last.end() == offset => last.len += piece.bytes(),
                _ => {
                    (self.extents[used.extents], used.extents) = (piece.extent(), used.extents + 1)
                }
            }
            used.bytes += piece.span.len();
            copies
                .push([pool.span(self.frames[index]).slice(within, piece.span.len()), piece.span]);
            if copies.len() == 1024 {
                stream_all(&std::mem::take(&mut copies));
            }
        }
        stream_all(&copies);
    }

    fn each_piece<'a>(&self, pool: &'a Frames, mut visit: impl FnMut(Piece<'a>)) {
        let (block, mut at) = (pool.block().bytes() as usize, 0);
        for extent in &self.extents[..self.used[0].extents] {
            let mut offset = extent.offset;
            while offset < extent.end() {
                let len = (block - at % block).min((extent.end() - offset) as usize);
                let span = pool.span(self.frames[at / block]).slice(at % block, len);
                visit(Piece { offset, span });
                (offset, at) = (offset + len as u64, at + len);
            }
        }
    }

    fn clear(&mut self, pool: &Frames) {
        let bytes = std::mem::replace(&mut self.used[0], Used::zeroed()).bytes;
        pool.give_back(&self.frames[..bytes.div_ceil(pool.block().bytes() as usize)]);
    }
}

pub struct Outboxes {
    /// By place on the node.
    boxes: Vec<Locked<Outbox>>,
    /// The bytes that each takes.
    room: u64,
    /// The start and end of the last deferred call, and this rank's receipt for its delivery. They
    /// need no lock, so a process that is ending can read them.
    reach: [AtomicU64; 2],
    receipt: AtomicU64,
    /// A [`Moment`]: the open, or the end of this rank's last collective write.
    idle_since: AtomicU64,
}

impl Outboxes {
    /// Together they take at most a quarter of the node's memory.
    pub fn new(arena: &mut Arena, node: &Node, budget: Budget) -> Result<Outboxes> {
        let frames = budget.cache_frames() / 4 / node.size;
        let room = frames as u64 * budget.block.bytes();
        let mut outbox = || {
            let (used, extents) = (arena.table(1)?, arena.table((room / SHORTEST_PIECE) as usize)?);
            Locked::new(Outbox { used, extents, frames: arena.table(frames)? }, arena)
        };
        Ok(Outboxes {
            boxes: (0..node.size).map(|_| outbox()).collect::<Result<_>>()?,
            room,
            reach: Default::default(),
            receipt: AtomicU64::new(DELIVERED),
            idle_since: AtomicU64::new(Moment::now().0),
        })
    }

    /// It allocates nothing.
    pub fn each_piece(&self, pool: &Frames, visit: impl Fn(Piece<'_>)) {
        self.boxes.iter().for_each(|outbox| outbox.lock_uninterrupted().each_piece(pool, &visit));
    }

    /// Whether `extent` may have bytes that are not with their owners yet.
    #[inline]
    pub fn are_awaited(&self, extent: Extent) -> bool {
        self.receipt.load(SeqCst) != DELIVERED
            && extent.offset < self.reach[1].load(SeqCst)
            && self.reach[0].load(SeqCst) < extent.end()
    }
}

impl Cluster {
    fn outboxes(&self) -> Option<&Outboxes> {
        self.peers.as_ref().map(|peers| &peers.outboxes)
    }

    /// Whether this rank's part of a collective write could go through its outbox.
    pub fn may_defer(&self, request: &Strided) -> bool {
        let Some(outboxes) = self.outboxes() else { return false };
        self.ownership == Ownership::Directory
            && Moment(outboxes.idle_since.load(SeqCst)).elapsed() >= PAUSE
            && request.len() <= outboxes.room
            && (request.is_empty() || request.mean_piece() > SHORTEST_PIECE)
            && !self.pipeline.takes_fast_path(Operation::Write)
            && self.await_delivery(Extent::ALL, Moment(0))
            && self.pipeline.before_writing().is_ok()
    }

    /// Collective, if all ranks may defer. `reach` covers all their requests, and `ship` writes what
    /// this one's outbox has no room for.
    pub fn write_deferred<'a>(
        &self,
        team: &Team,
        reach: Extent,
        mut walk: Walk<'a>,
        cache: &dyn LocalCache,
        ship: impl FnOnce(&mut Walk<'a>) -> Result<()>,
    ) -> Result<()> {
        let peers = self.peers.as_ref().expect("only a service delivers");
        let Outboxes { boxes, reach: [start, end], receipt, .. } = &peers.outboxes;
        // Before the call can return on any rank, since other threads may hear of that.
        start.store(reach.offset, SeqCst);
        end.store(reach.end(), SeqCst);
        receipt.store(NOT_ASKED, SeqCst);
        cache.make_room(self.pipeline.budget.block.count(walk.total_bytes()) + 1);
        boxes[self.place].lock_uninterrupted().fill(&mut walk, &self.pipeline.frames);
        let outcome = self.end_collective_write(team, ship(&mut walk));
        receipt.store(peers.tasks.ask(Task::Deliver).number, SeqCst);
        outcome
    }

    /// Collective. Ends a collective write: once it has returned on any rank, all of it is visible,
    /// and a failure on any node is every rank's.
    pub fn end_collective_write(&self, team: &Team, outcome: Result<()>) -> Result<()> {
        let outcome = if self.is_alone() { outcome } else { team.comm.agree(outcome) };
        self.outboxes().inspect(|it| it.idle_since.store(Moment::now().0, SeqCst));
        outcome
    }

    /// Waits until all that collective calls have written in `extent` is with its owners. Returns
    /// whether it was by `deadline`. It allocates nothing.
    pub fn await_delivery(&self, extent: Extent, deadline: Moment) -> bool {
        let Some(peers) = self.peers.as_ref().filter(|it| it.outboxes.are_awaited(extent)) else {
            return true;
        };
        let (receipt, task) = (&peers.outboxes.receipt, Task::Deliver);
        match receipt.load(SeqCst) {
            NOT_ASKED => peers.tasks.wait(peers.tasks.ask(task), deadline),
            number => {
                let is_done = peers.tasks.wait(Receipt { task, number }, deadline);
                if is_done {
                    let _ = receipt.compare_exchange(number, DELIVERED, SeqCst, SeqCst);
                }
                is_done
            }
        }
    }

    /// For the service: empties the node's outboxes. All its ranks' pieces for one owner travel
    /// together.
    pub fn deliver(&self, cache: &dyn LocalCache) {
        let (Some(outboxes), pool) = (self.outboxes(), &*self.pipeline.frames) else { return };
        // A full outbox stays as it is until it is cleared, so no lock is held while MPI may be stuck.
        let (mut full, mut pieces) = (Vec::new(), Vec::new());
        for outbox in &outboxes.boxes {
            let before = pieces.len();
            outbox.lock().each_piece(pool, |piece| pieces.push(piece));
            full.extend((pieces.len() > before).then_some(outbox));
        }
        let mut rest = &without_overlaps(pieces)[..];
        while let Some(first) = rest.first() {
            let limit = self.partition.end_of_round(first.offset);
            let (round, later) = rest.split_at(rest.partition_point(|it| it.offset < limit));
            let how = Storing { returned: true, ..Storing::default() };
            if let Err(error) = self.write(round, how, cache) {
                self.pipeline.store.home.rejections.add_loss(error);
            }
            rest = later;
        }
        full.into_iter().for_each(|outbox| outbox.lock().clear(pool));
    }
}

/// Sorts `pieces`. Where ranks have written the same bytes in one call, any one's may stand.
fn without_overlaps(mut pieces: Vec<Piece<'_>>) -> Vec<Piece<'_>> {
    pieces.sort_by_key(|piece| piece.offset);
    let mut end = 0;
    pieces.retain_mut(|piece| {
        let is_new = piece.end() > end;
        if is_new {
            *piece = piece.part(Extent::between(piece.offset.max(end), piece.end()));
            end = piece.end();
        }
        is_new
    });
    pieces
}
