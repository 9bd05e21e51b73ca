//! Any rank's way to the bytes: through the stage, then flash, then the home file.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::behind::Behind;
use super::failures::Failures;
use super::orders::{Order, Orders};
use super::stage::Stage;
use crate::clock::Moment;
use crate::comm::{Arena, Frames, Node, Shared};
use crate::error::{Error, Result};
use crate::extent::{BlockSize, Extent, Operation, Rank};
use crate::helper;
use crate::route::{Candidate, Load, Route, Router};
use crate::settings::{Drain, Settings, Visibility};
use crate::span::{Piece, reach, total_bytes};
use crate::store::{Fetched, Store};

/// A run of full blocks is worth writing at once from this length.
pub const LONG_RUN: u64 = 1 << 20;
/// The most memory that is made ready for writes that have yet to come.
const MOST_WARMED: u64 = 64 << 20;
/// Bounds the lists that a read's way through the levels builds.
const READ_STEP: u64 = 16 << 20;
/// From this size, a read uses both tiers at once.
const WORTH_A_THREAD: u64 = 256 << 10;
/// The longest that a read waits for the home file's stamp to become trustworthy.
const WORTH_WAITING: Duration = Duration::from_millis(25);

/// How a node divides its ranks' `memory` and its collective buffer.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub block: BlockSize,
    /// All local ranks' `memory`: frames for the cache and the stage.
    pub memory: u64,
    /// Half of it is frames that the cache may not keep, and half is the SSD tier's work space.
    pub collective_buffer: u64,
}

impl Budget {
    pub fn new(settings: &Settings, ranks_on_node: usize, collective_buffer: u64) -> Budget {
        let block = settings.block_size;
        let machine = rustix::system::sysinfo();
        let installed = machine.totalram.saturating_mul(machine.mem_unit.into());
        let memory = settings.memory.0.saturating_mul(ranks_on_node as u64).min(installed);
        Budget { block, memory, collective_buffer: collective_buffer.max(64 * block.bytes()) }
    }

    pub fn cache_frames(&self) -> usize {
        self.block.count(self.memory)
    }

    pub fn reserve_frames(&self) -> usize {
        self.block.count(self.collective_buffer / 2)
    }

    pub fn frames(&self) -> usize {
        self.cache_frames() + self.reserve_frames()
    }

    /// A partly staged block takes up to a seventh more, for its bitmaps.
    fn stage_frames(&self) -> usize {
        self.frames() * 7 / 8
    }

    /// How much of the file a node handles in one round. Writes take half of the reserve, so
    /// that one round is written while the next is exchanged.
    pub fn window(&self, operation: Operation) -> u64 {
        self.collective_buffer / if operation == Operation::Write { 4 } else { 2 }
    }
}

/// Who a read is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readers {
    /// One of this many processes that may be reading at once.
    Processes(usize),
    /// The read-ahead of a long stream, which has no start-up for flash to save.
    Stream,
}

pub struct Pipeline {
    pub store: Arc<Store>,
    pub router: Router,
    pub frames: Arc<Frames>,
    pub budget: Budget,
    pub(super) stage: Stage,
    pub(super) orders: Shared<Orders>,
    pub(super) behind: Behind,
    pub(super) failures: Failures,
    /// The stage's `copies_from` at which this process last waited for outside writers.
    writers_awaited: AtomicU64,
    /// Whether sync and close may leave data on flash.
    pub(super) lazy: bool,
    pub(super) visibility: Visibility,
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

    pub fn goes_straight(&self, operation: Operation) -> bool {
        self.router.goes_straight(&self.store, operation)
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
        if self.goes_straight(Operation::Write) {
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
        let (budget, fast) = (self.budget, self.goes_straight(operation));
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
        if !self.goes_straight(Operation::Write) {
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

    /// Fills `pieces`.
    pub fn read(&self, pieces: &[Piece<'_>], readers: Readers) -> Result<()> {
        if self.stage.blocks() == 0 && self.store.flash.is_empty() {
            return self.read_home(pieces, readers);
        }
        self.orders.activity.fetch_add(1, Relaxed);
        let cut: Vec<Piece<'_>> = pieces.iter().flat_map(|piece| piece.cut(READ_STEP)).collect();
        let steps = cut.chunk_by(|a, b| a.offset / READ_STEP == b.offset / READ_STEP);
        for step in steps {
            let missing =
                if self.stage.blocks() > 0 { self.stage.read(step) } else { step.to_vec() };
            if total_bytes(&missing) < WORTH_A_THREAD {
                self.read_stored(&missing, readers)?;
                continue;
            }
            // Flash delivers its part while the disks position for theirs.
            let (held, lacking) = self.store.flash.divide(&missing);
            let mut parts = vec![lacking, held];
            parts.retain(|part| !part.is_empty());
            helper::each_at_once(parts, |part| self.read_stored(&part, readers))?;
        }
        Ok(())
    }

    fn read_stored(&self, pieces: &[Piece<'_>], readers: Readers) -> Result<()> {
        let Store { home, flash, .. } = &*self.store;
        if flash.is_empty() || pieces.is_empty() {
            return self.read_home(pieces, readers);
        }
        match flash.read(pieces) {
            Ok(missing) => self.read_home(&missing, readers),
            // The mover has the logs open, and may reach what this rank cannot.
            Err(_) if self.order(Order::Settle).is_ok() => self.read_home(pieces, readers),
            Err(error) => Err(Error::about(home.path(), error)),
        }
    }

    fn takes_copies(&self) -> bool {
        self.router.may_admit(&self.store, Operation::Read) && !self.orders.writing.load(SeqCst)
    }

    /// Whether it is worth sending heads to flash.
    pub fn takes_heads(&self) -> bool {
        self.takes_copies() && !self.store.flash.was_just_full()
    }

    /// The time, once what is read could be copied to flash, if that is soon.
    pub fn begin_read(&self) -> Moment {
        if !self.store.flash.is_owned() || self.orders.writing.load(SeqCst) {
            return Moment::now();
        }
        // Before `from` is read, so that a stamp taken meanwhile shuts this read's copies out.
        let called = Moment::now();
        let from = self.stage.copies_from();
        let blind = from.since(called);
        if !blind.is_zero() && blind <= WORTH_WAITING && self.takes_copies() {
            std::thread::sleep(blind);
        }
        let now = if Moment::now() >= from { called.max(from) } else { called };
        // Only a write that starts from now on will show in the stamp.
        if now >= from && self.writers_awaited.load(SeqCst) != from.0 {
            self.store.home.await_writers();
            self.writers_awaited.store(from.0, SeqCst);
        }
        now
    }

    /// Sends what flash lacks of `pieces` there. A read that began at `begun` found them.
    pub fn copy_head(&self, pieces: &[Piece<'_>], begun: Moment) {
        // As one reader's, they are striped over all servers.
        self.copy(&self.store.flash.divide(pieces).1, 0, begun);
    }

    fn copy(&self, pieces: &[Piece<'_>], reader: Rank, begun: Moment) {
        let before = self.stage.blocks();
        self.stage.put_copies(pieces, reader, begun, self.budget.stage_frames());
        if before == 0 || self.stage.blocks() >= self.copy_batch() {
            self.orders.work.notify();
        }
    }

    /// Whether the home file is current in `extent`, and flash has no copy there.
    pub fn is_only_at_home(&self, extent: Extent) -> bool {
        !self.orders.writing.load(SeqCst) && !self.store.flash.holds_any(extent)
    }

    /// Fills `pieces` with no look at the levels above.
    pub fn read_home(&self, pieces: &[Piece<'_>], readers: Readers) -> Result<()> {
        if pieces.is_empty() || !self.router.may_admit(&self.store, Operation::Read) {
            return self.store.home.read(pieces, |_| {});
        }
        self.orders.activity.fetch_add(1, Relaxed);
        let processes = match readers {
            _ if self.orders.writing.load(SeqCst) => None,
            Readers::Processes(count) => Some(count as u64),
            Readers::Stream => self.router.admits_all().then_some(1),
        };
        let Some(processes) = processes else { return self.store.home.read(pieces, |_| {}) };
        let begun = self.begin_read();
        self.store.home.read(pieces, |fetched| self.copy_if_critical(fetched, processes, begun))
    }

    /// What a miss has just read goes to flash from memory, with no second read.
    fn copy_if_critical(&self, fetched: Fetched<'_, '_>, processes: u64, begun: Moment) {
        let request = Candidate {
            operation: Operation::Read,
            extent: reach(fetched.pieces),
            distance: fetched.distance,
        };
        let load = Load { processes, queued: false };
        if self.router.model(&self.store, Operation::Read).route(request, load) == Route::Home {
            return;
        }
        self.copy(&fetched.existing().collect::<Vec<_>>(), self.place, begun);
    }

    /// Copies go to flash this many blocks at a time.
    pub(super) fn copy_batch(&self) -> usize {
        self.budget.block.count(LONG_RUN / 2).clamp(1, self.budget.reserve_frames() / 2)
    }
}
