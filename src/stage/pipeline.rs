//! What a node's ranks share on the way down: the stage, the orders to the mover, and the store.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::behind::Behind;
use super::budget::Budget;
use super::buffer::Stage;
use super::failures::Failures;
use super::orders::{Order, Orders};
use crate::comm::Node;
use crate::error::Result;
use crate::extent::{Extent, Operation, Rank};
use crate::route::Router;
use crate::settings::{Drain, Settings, Visibility};
use crate::shm::{Arena, Frames, Shared};
use crate::span::Piece;
use crate::store::Store;

/// A run of full blocks is worth writing at once from this length.
pub const LONG_RUN: u64 = 1 << 20;
/// The most memory that is made ready for writes that have yet to come.
const MOST_WARMED: u64 = 64 << 20;

pub struct Pipeline {
    pub store: Arc<Store>,
    pub router: Router,
    pub frames: Arc<Frames>,
    pub budget: Budget,
    pub(super) stage: Stage,
    pub(crate) orders: Shared<Orders>,
    pub(crate) behind: Behind,
    pub(super) failures: Failures,
    /// The stage's `copies_from` at which this process last waited for outside writers.
    pub(super) writers_awaited: AtomicU64,
    /// Whether sync and close may leave data on flash.
    pub(super) lazy: bool,
    pub(crate) visibility: Visibility,
    pub ranks_on_node: usize,
    pub(super) place: Rank,
}

impl Pipeline {
    pub fn new(
        arena: &mut Arena,
        store: Arc<Store>,
        settings: &Settings,
        node: &Node,
        budget: Budget,
    ) -> Result<Pipeline> {
        let frames = Arc::new(Frames::new(arena, budget.block, budget.frames())?);
        Ok(Pipeline {
            store,
            router: Router::new(settings),
            stage: Stage::new(arena, frames.clone())?,
            frames,
            budget,
            orders: arena.shared()?,
            behind: Behind::default(),
            failures: Failures::new(arena)?,
            writers_awaited: AtomicU64::new(0),
            lazy: settings.drain == Drain::Lazy,
            visibility: settings.visibility,
            ranks_on_node: node.size,
            place: node.place,
        })
    }

    /// Whether the node runs a mover.
    pub fn has_mover(&self) -> bool {
        self.store.home.is_writable() || self.store.flash.is_owned()
    }

    pub fn takes_fast_path(&self, operation: Operation) -> bool {
        self.router.takes_fast_path(&self.store, operation)
    }

    /// Whether requests go straight home, and nothing is on its way there or could be.
    #[inline]
    pub fn is_clear(&self, operation: Operation) -> bool {
        self.store.home.meters.of(operation).is_fast()
            && !self.store.flash.is_owned()
            && self.stage.blocks() == 0
            && !self.failures.any()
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

    /// Gives pages to the frames of a first round of writes, until the program makes a request.
    pub(super) fn warm_up(&self) {
        let idle = || self.orders.activity.load(SeqCst) == 0;
        let count = self.budget.block.count(MOST_WARMED).min(self.stage_limit() / 4);
        let frames = std::iter::from_fn(|| idle().then(|| self.frames.take())?).take(count);
        let frames: Vec<_> = frames.inspect(|&frame| _ = self.frames.span(frame)).collect();
        self.frames.give_back(&frames);
    }

    /// The size of a long write: a round's worth, and enough to reach every server.
    pub(super) fn write_size(&self) -> u64 {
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

    /// Fails while the node takes no writes.
    pub fn before_writing(&self) -> Result<()> {
        if self.store.flash.is_owned() && !self.orders.writing.load(SeqCst) {
            return self.order(Order::BeginWriting);
        }
        self.failures.check_stall()
    }

    /// Stages `pieces`, none of which crosses a block boundary, waiting for room if need be.
    /// Aggregated pieces count as the work of one writer.
    pub fn write(&self, mut pieces: &[Piece<'_>], aggregated: bool) -> Result<()> {
        self.before_writing()?;
        if !aggregated {
            self.behind.loose.store(true, Relaxed);
        }
        let (orders, returned) = (&*self.orders, self.frames.returned());
        while !pieces.is_empty() {
            let ticket = returned.ticket();
            let put =
                self.stage.put(pieces, if aggregated { 0 } else { self.place }, self.stage_limit());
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

    /// Takes back what is staged of `extents`, for a call that had to send them home and fails. Other
    /// nodes and opens cannot tell that they are here, so a later try could undo their writes.
    pub fn take_back(&self, extents: impl IntoIterator<Item = Extent>) {
        self.stage.discard(extents);
        if self.is_settled() {
            // This ends the stall.
            self.orders.give(Order::Settle);
        }
    }

    /// Writes `pieces` straight to the home file, unless older data for them is still on its
    /// way there. Returns whether it did.
    pub fn write_home(&self, pieces: &[Piece<'_>]) -> Result<bool> {
        self.before_writing()?;
        let flash = &self.store.flash;
        // While lazily synced data may be about, only the mover may touch the home file.
        let blocked = self.lazy && flash.is_owned()
            || self.stage.holds_any(pieces)
            || pieces.iter().any(|piece| flash.holds_any(piece.extent()));
        if !blocked {
            self.store.home.write(pieces)?;
        }
        Ok(!blocked)
    }

    /// The file's size, with what has not reached the home file yet.
    pub fn size(&self) -> Result<u64> {
        let pending = self.stage.pending_end().max(self.behind.pending_end());
        Ok(self.store.home.stamp()?.size.max(pending))
    }
}
