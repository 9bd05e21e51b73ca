//! Reads from the stage, then flash, then the home file, and the copies that they leave on flash.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::orders::Order;
use super::pipeline::{LONG_RUN, Pipeline};
use crate::clock::Moment;
use crate::error::{Error, Result};
use crate::extent::{Extent, Operation, Rank};
use crate::route::{Candidate, Load, Route};
use crate::span::{Piece, reach, total_bytes};
use crate::store::io_pool;
use crate::store::{Fetched, Store};

/// Bounds the lists that a read's way through the levels builds.
const READ_STEP: u64 = 16 << 20;
/// From this size, a read uses both tiers at once.
const WORTH_A_THREAD: u64 = 256 << 10;
/// Under `admit=all`, the longest that a read waits for the home file's stamp to become trustworthy.
const WORTH_WAITING: Duration = Duration::from_millis(25);

/// Pieces of one read that are shorter on average cost more to list on flash than they could save.
const SHORTEST_COPY: u64 = 4 << 10;
/// A smaller read spends its time on the request, and little on its bytes.
pub const LARGE_READ: u64 = 32 << 10;

/// Who a read is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readers {
    /// One of this many processes that may be reading at once.
    Processes(usize),
    /// The read-ahead of a long stream, which has no start-up for flash to save.
    Stream,
}

impl Pipeline {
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
            io_pool::each(parts, |part| self.read_stored(&part, readers))?;
        }
        Ok(())
    }

    fn read_stored(&self, pieces: &[Piece<'_>], readers: Readers) -> Result<()> {
        let Store { home, flash, .. } = &*self.store;
        let is_at_hand = || flash.is_drained() && home.is_in_page_cache(reach(pieces));
        if flash.is_empty() || pieces.is_empty() || is_at_hand() {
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
        if !self.store.flash.is_expected() || self.orders.writing.load(SeqCst) {
            return Moment::now();
        }
        // Before `from` is read, so that a stamp taken meanwhile shuts this read's copies out.
        let called = Moment::now();
        let from = self.stage.copies_from();
        let blind = from.since(called);
        if !blind.is_zero() && blind <= WORTH_WAITING && self.router.admits_all() {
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
        self.copy(&self.store.flash.divide(pieces).1, self.node, begun);
    }

    /// Whether copies to flash have so far cost the program little, or the settings ask for them.
    pub fn can_afford_copies(&self) -> bool {
        !self.copy_budget.is_spent() || self.is_told_to_copy()
    }

    pub(super) fn is_told_to_copy(&self) -> bool {
        self.router.admits_all() || self.store.home.meters.read.is_declared_slow()
    }

    /// Does a part of the `work` of copying reads to flash.
    pub(super) fn copying<T>(&self, work: impl FnOnce() -> T) -> T {
        static PROCESSORS: LazyLock<usize> = LazyLock::new(|| {
            rustix::thread::sched_getaffinity(None).map_or(1, |it| it.count() as usize)
        });
        // Ranks that are bound to a processor each have one each.
        let processors =
            if *PROCESSORS > 1 { PROCESSORS.min(self.ranks_on_node) } else { self.ranks_on_node };
        self.copy_budget.charge(processors as u32, work)
    }

    fn copy(&self, pieces: &[Piece<'_>], reader: Rank, begun: Moment) {
        let before = self.stage.blocks();
        self.copying(|| self.stage.put_copies(pieces, reader, begun, self.budget.stage_frames()));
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
        // A rank's stream of large reads is not scattered, however other ranks' come between them.
        let follows =
            self.last_read_end.swap(request.extent.end(), Relaxed) == request.extent.offset;
        let is_stream =
            follows && (self.store.home.has_page_cache() || request.extent.len >= LARGE_READ);
        let route = || self.router.model(&self.store, Operation::Read).route(request, load);
        let is_sieved = total_bytes(fetched.pieces) < SHORTEST_COPY * fetched.pieces.len() as u64
            && fetched.pieces.len() > 1;
        if (is_stream || is_sieved) && !self.router.admits_all() || route() == Route::Home {
            return;
        }
        if !self.can_afford_copies() {
            return self.store.stats.flash_declined.add(total_bytes(fetched.pieces));
        }
        self.copy(&fetched.existing().collect::<Vec<_>>(), self.process, begun);
    }

    /// Copies go to flash this many blocks at a time.
    pub(super) fn copy_batch(&self) -> usize {
        self.budget.block.count(LONG_RUN / 2).clamp(1, self.budget.reserve_frames() / 2)
    }
}
