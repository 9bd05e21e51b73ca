//! What a node's ranks share on the way down: the stage, the orders to the mover, and the store.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::budget::Budget;
use super::buffer::Stage;
use super::copy_budget::CopyBudget;
use super::failures::Failures;
use super::gaps::ExtentList;
use super::orders::{Order, Orders};
use super::scatter::Scatter;
use crate::comm::{NodeId, Team};
use crate::error::{Error, Result};
use crate::extent::{Extent, Operation, Rank};
use crate::helper;
use crate::route::Router;
use crate::settings::{Admit, Drain, Settings};
use crate::shm::{Arena, Frames, Shared};
use crate::span::{Piece, reach};
use crate::store::Store;

/// A run of full blocks is worth writing at once from this length.
pub const LONG_RUN: u64 = 1 << 20;
/// Bounds the lists that staging a request builds.
const BATCH_PIECES: usize = 2048;
/// The most memory that is made ready for writes that have yet to come.
const MOST_WARMED: u64 = 64 << 20;
const WARMED_AT_ONCE: u64 = 2 << 20;

pub struct Pipeline {
    pub store: Arc<Store>,
    pub router: Router,
    pub frames: Arc<Frames>,
    pub budget: Budget,
    pub(super) stage: Stage,
    pub(super) orders: Shared<Orders>,
    pub(super) failures: Failures,
    /// Where the mover may fill gaps just now.
    pub(super) permits: ExtentList,
    /// Where ranks in atomic mode are waiting to.
    pub(super) waiters: ExtentList,
    /// What collective calls have finished, and mostly covered, since the mover last looked.
    pub(super) finished: ExtentList,
    pub(super) copy_budget: Shared<CopyBudget>,
    /// The stage's `copies_from` at which this process last waited for outside writers.
    pub(super) writers_awaited: AtomicU64,
    /// Where this process's last read of the home file ended.
    pub(super) last_read_end: AtomicU64,
    pub scatter: Scatter,
    /// The one in force.
    pub drain: Drain,
    pub ranks_on_node: usize,
    pub(super) is_leader: bool,
    /// This rank's number in the job, where each node's ranks are numbered in a row.
    pub process: Rank,
    pub processes: usize,
    pub(super) node: NodeId,
    pub(super) nodes: usize,
}

impl Pipeline {
    pub fn new(
        arena: &mut Arena,
        store: Arc<Store>,
        settings: &Settings,
        team: &Team,
        budget: Budget,
    ) -> Result<Pipeline> {
        let node = &team.node;
        let frames = Arc::new(Frames::new(arena, budget.block, budget.frames())?);
        // A page cache, or a home in memory, takes writes as fast as anything here could.
        let is_absorbed = store.home.meters.write.is_always_fast() && settings.admit != Admit::All;
        let drain = match settings.drain {
            Drain::Background if is_absorbed => Drain::Sync,
            drain => drain,
        };
        Ok(Pipeline {
            store,
            router: Router::new(settings, drain),
            stage: Stage::new(arena, frames.clone())?,
            frames,
            budget,
            orders: arena.shared()?,
            failures: Failures::new(arena)?,
            copy_budget: arena.shared()?,
            permits: ExtentList::new(arena)?,
            waiters: ExtentList::new(arena)?,
            finished: ExtentList::new(arena)?,
            writers_awaited: AtomicU64::new(0),
            last_read_end: AtomicU64::new(0),
            scatter: Scatter::new(arena)?,
            drain,
            ranks_on_node: node.size,
            is_leader: node.is_leader(),
            process: node.ranks_before + node.place,
            processes: team.comm.size(),
            node: node.number,
            nodes: node.count,
        })
    }

    /// Whether the node runs a mover.
    pub fn has_mover(&self) -> bool {
        self.store.home.is_writable() || self.store.flash.is_expected()
    }

    pub fn takes_fast_path(&self, operation: Operation) -> bool {
        self.router.takes_fast_path(&self.store, operation)
    }

    /// Whether sync and close may leave data undrained.
    pub fn defers_drain(&self) -> bool {
        self.drain != Drain::Sync
    }

    /// Whether a job marker lists such data. Every change to the home file must then be noted there,
    /// so only the mover makes any.
    pub fn uses_job_marker(&self) -> bool {
        self.drain == Drain::Background || self.drain == Drain::Lazy && self.nodes > 1
    }

    /// Whether what goes home is worth a copy on flash, for the program to read back.
    pub(super) fn expects_read_back(&self) -> bool {
        self.store.home.is_readable()
            && self.scatter.is_random()
            && self.router.may_admit(&self.store, Operation::Write)
            && !(self.orders.copies_stopped.load(SeqCst) || self.store.flash.was_ever_full())
    }

    /// Whether the node is writing, and the program will wait for all of that to reach the home file.
    pub(super) fn sends_writes_home(&self) -> bool {
        self.orders.writing.load(SeqCst) && !(self.defers_drain() || self.router.admits_all())
    }

    /// Whether requests go straight home, and nothing is on its way there or could be.
    #[inline]
    pub fn is_clear(&self, operation: Operation) -> bool {
        let flash = &self.store.flash;
        let is_past_flash = || {
            !(self.drain == Drain::Lazy || self.router.admits_all())
                && flash.is_empty()
                && (operation == Operation::Read || self.orders.writing.load(SeqCst))
        };
        // From the top, as data moves down.
        self.store.home.meters.of(operation).is_fast()
            && !(operation == Operation::Write && self.uses_job_marker())
            && self.stage.blocks() == 0
            && (!flash.is_expected() || is_past_flash())
            && !self.failures.any()
    }

    /// Lets the mover know of a write to a page cache, which it has written back at the next pause.
    #[inline]
    pub fn note_dirty(&self, extent: Extent) {
        if self.store.home.has_page_cache() && !extent.is_empty() {
            if !helper::is_current() {
                self.orders.activity.fetch_add(1, Relaxed);
            }
            if self.store.home.note_dirty(extent) {
                self.orders.work.notify();
            }
        }
    }

    /// Tells the mover not to wait for more bytes in `extent`, and to treat its blocks as full.
    pub fn note_finished(&self, extent: Extent) {
        if self.stage.blocks() > 0 && self.finished.add(extent) {
            self.orders.work.notify();
        }
    }

    /// Has the mover take the entry in the SSD tier, if that is still to do.
    pub fn attach_tier(&self) {
        if self.store.flash.is_expected() && !self.store.flash.is_owned() {
            self.orders.give(Order::Attach);
        }
    }

    /// The most blocks that may be staged.
    pub(super) fn stage_limit(&self) -> usize {
        let most = self.budget.stage_frames();
        if self.takes_fast_path(Operation::Write) {
            // Fresh pages cost as much as a fast home's write, so a few warm ones are reused.
            most.min(2 * self.budget.reserve_frames())
        } else {
            most
        }
    }

    /// How much of the file one node's ranks should take in a round of a collective call. Each
    /// round costs a barrier, so they take more than the collective buffer gives where `memory`
    /// allows. Reads from a slow home do not: their rounds overlap the read-ahead.
    pub fn window(&self, operation: Operation) -> u64 {
        let (budget, fast) = (self.budget, self.takes_fast_path(operation));
        let blocks = match operation {
            Operation::Write if fast => self.stage_limit() / 2,
            // Fresh pages are slow to come, and the disks should not wait for many.
            Operation::Write => (self.stage_limit() / 4).min(self.frames.high_water()),
            Operation::Read if fast => (2 * budget.reserve_frames()).min(budget.cache_frames() / 2),
            Operation::Read => 0,
        };
        budget.window(operation).max(blocks as u64 * budget.block.bytes())
    }

    /// Lets the mover take memory before the first write.
    pub fn expect_writes(&self) {
        if !self.takes_fast_path(Operation::Write) {
            self.orders.warm_up.store(true, SeqCst);
            self.orders.work.notify();
        }
    }

    /// Gives pages to the frames of a first round of writes, until the program makes a request or
    /// needs the processor. Returns whether all have them.
    pub(super) fn warm_up(&self) -> bool {
        let step = self.budget.block.count(WARMED_AT_ONCE);
        let may_go_on = |&done: &usize| {
            self.orders.activity.load(SeqCst) == 0
                && (!done.is_multiple_of(step) || crate::load::has_spare_processor())
        };
        let count = self.budget.block.count(MOST_WARMED).min(self.stage_limit() / 4);
        let frames = (0..count).take_while(may_go_on).map_while(|_| self.frames.take());
        let frames: Vec<_> = frames.inspect(|&frame| _ = self.frames.span(frame)).collect();
        self.frames.give_back(&frames);
        frames.len() == count
    }

    /// The size of a long write: a round's worth, and enough to reach every server.
    pub fn write_size(&self) -> u64 {
        let striping = self.store.home.striping;
        self.budget.window(Operation::Write).max(striping.servers * striping.stripe)
    }

    /// Whether the home file has all of this node's writes, and no recovery would replay any.
    pub fn is_settled(&self) -> bool {
        self.stage.blocks() == 0 && self.store.flash.is_drained()
    }

    /// Has the mover carry out `order`, and waits for it.
    pub fn order(&self, order: Order) -> Result<()> {
        if !self.has_mover() || order == Order::Settle && self.is_settled() {
            return Ok(());
        }
        self.orders.give(order);
        self.failures.outcome_of(order)
    }

    /// Makes the node's staged writes durable, and this rank's own.
    pub fn sync(&self) -> Result<()> {
        if !(self.has_mover() && self.is_settled() && !self.defers_drain()) {
            return self.order(Order::Sync).and_then(|()| self.store.home.sync());
        }
        // Side by side, the file system can serve the two with one pass over the disks.
        let receipt = self.orders.post(Order::Sync);
        let own = self.store.home.sync();
        while !self.orders.wait(receipt, None) {}
        self.failures.outcome_of(Order::Sync).and(own)
    }

    /// Drops the clean data on flash, and keeps none: others change the file unannounced.
    pub fn stop_copying(&self) -> Result<()> {
        let is_copying = !self.orders.copies_stopped.load(SeqCst);
        if is_copying { self.order(Order::StopCopying) } else { Ok(()) }
    }

    /// Fails while the node takes no writes.
    pub fn check_stall(&self) -> Result<()> {
        self.failures.check_stall()
    }

    /// The same, once it is ready for them.
    pub fn before_writing(&self) -> Result<()> {
        if self.has_mover() && !self.is_writing() {
            self.order(Order::BeginWriting)?;
        }
        self.failures.check_stall()
    }

    /// Hands `pieces` to `take` in batches, cut at the boundaries of blocks.
    pub fn in_blocks<'a>(
        &self,
        pieces: &[Piece<'a>],
        mut take: impl FnMut(&[Piece<'a>]) -> Result<()>,
    ) -> Result<()> {
        let block = self.budget.block;
        let is_cut = |piece: &Piece<'_>| block.of(piece.offset) == block.of(piece.end() - 1);
        if pieces.len() <= BATCH_PIECES && pieces.iter().all(is_cut) {
            return take(pieces);
        }
        let (mut cut, mut batch) =
            (pieces.iter().flat_map(|piece| piece.cut(block.bytes())), Vec::new());
        loop {
            batch.clear();
            // The mover can begin on one batch while the next is copied.
            batch.extend(cut.by_ref().take(block.count(LONG_RUN).clamp(1, BATCH_PIECES)));
            if batch.is_empty() {
                return Ok(());
            }
            take(&batch)?;
        }
    }

    /// Stages `pieces`, none of which crosses a block boundary, waiting for room if need be.
    /// Aggregated pieces have no `writer`, and count as the work of the node's aggregator.
    pub fn write(&self, mut pieces: &[Piece<'_>], writer: Option<Rank>) -> Result<()> {
        self.before_writing()?;
        let (orders, returned) = (&*self.orders, self.frames.returned());
        while !pieces.is_empty() {
            let ticket = returned.ticket();
            let put = self.stage.put(pieces, writer.unwrap_or(self.node), self.stage_limit());
            pieces = &pieces[put.pieces..];
            if put.pieces > 0 {
                orders.activity.fetch_add(1, Relaxed);
                if put.was_empty || put.completed >= self.budget.block.count(LONG_RUN) {
                    orders.work.notify();
                }
                continue;
            }
            orders.stalled.fetch_add(1, SeqCst);
            orders.work.notify();
            // The limit can rise, and the mover fail, with no frame coming back.
            returned.wait(ticket, Some(Duration::from_millis(20)));
            orders.stalled.fetch_sub(1, SeqCst);
            self.failures.check_stall()?;
        }
        Ok(())
    }

    /// Stages writes that have already returned, and that `write` has refused. They may use the
    /// frames beyond the stage's limit. What finds no room even so is reported as lost.
    pub fn keep_despite(&self, refusal: &Error, pieces: &[Piece<'_>], writer: Rank) {
        let (block, mut lost) = (self.budget.block.bytes(), 0);
        for piece in pieces.iter().flat_map(|piece| piece.cut(block)) {
            if self.stage.put(&[piece], writer, usize::MAX).pieces == 0 {
                lost += piece.bytes();
            }
        }
        if lost > 0 {
            let message = format!(
                "{refusal}; {lost} bytes that had been written found no room, and were dropped"
            );
            self.store.home.rejections.add_loss(Error::new(refusal.kind, message));
        }
    }

    /// Ends a call that has `staged` its `extents`, up to `end`, and must have them in the home
    /// file. If that fails it takes them back: other nodes and opens cannot tell that they are
    /// here, so a later try could undo their writes.
    pub fn send_through(
        &self,
        staged: Result<()>,
        extents: impl IntoIterator<Item = Extent>,
        end: u64,
    ) -> Result<()> {
        if let Err(error) = staged.and_then(|()| self.order(Order::Settle)) {
            self.stage.discard(extents);
            if self.is_settled() {
                // This ends the stall.
                self.orders.give(Order::Settle);
            }
            return Err(error);
        }
        self.store.home.rejections.check(end)
    }

    /// Writes `pieces` straight to the home file, unless older data for them is still on its
    /// way there. Returns whether it did. It may `fill` their gaps.
    pub fn write_home(&self, pieces: &[Piece<'_>], fill: bool) -> Result<bool> {
        self.before_writing()?;
        let flash = &self.store.flash;
        // While lazily synced data may be about, only the mover may touch the home file.
        let blocked = self.uses_job_marker()
            || self.drain == Drain::Lazy && flash.is_owned()
            || self.stage.holds_any(pieces)
            || !flash.is_empty() && pieces.iter().any(|piece| flash.holds_any(piece.extent()));
        match (blocked, fill) {
            (true, _) => {}
            (false, true) => self.store.home.write_filled(pieces)?,
            (false, false) => self.store.home.write(pieces)?,
        }
        self.note_dirty(reach(pieces));
        Ok(!blocked)
    }

    /// Whether the stage holds writes rather than copies.
    pub fn is_writing(&self) -> bool {
        self.orders.writing.load(SeqCst)
    }

    /// About how many of the node's written bytes the home file lacks.
    pub fn pending_bytes(&self) -> u64 {
        let staged = if self.is_writing() { self.stage.blocks() as u64 } else { 0 };
        staged * self.budget.block.bytes() + self.store.flash.undrained_bytes()
    }

    /// The end of the node's last byte that the home file may still lack.
    pub fn pending_end(&self) -> u64 {
        self.stage.pending_end()
    }

    /// The file's size, with what this node has yet to send home.
    pub fn size(&self) -> Result<u64> {
        let pending = self.pending_end();
        Ok(self.store.home.stamp()?.size.max(pending))
    }
}
