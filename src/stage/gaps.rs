//! Has the mover fill the gaps between the pieces that a call has staged, while the call waits.
//!
//! Only groups that are worth it go home then. All else stays staged, to meet its neighbours.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::orders::{Order, Receipt};
use super::{Mover, Pipeline};
use crate::clock::Moment;
use crate::error::Result;
use crate::extent::Extent;
use crate::shm::{Arena, Locked, Table};
use crate::span::{reach, runs};
use crate::store::Unstored;

/// More callers than this wait for the mover to take the others' extents.
const MOST_WAITING: usize = 64;
/// Ranks that make the same call side by side stage something within this time.
const NEIGHBOURS_PAUSE: Duration = Duration::from_micros(500);
/// They are waited for no longer than this, nor for a smaller extent, which takes less time to fill.
const NEIGHBOURS_LIMIT: (Duration, u64) = (Duration::from_millis(50), 256 << 10);

/// A few extents that a node's ranks share. An empty one is a free place.
pub(super) struct ExtentList(Locked<Table<Extent>>);

impl ExtentList {
    pub fn new(arena: &mut Arena) -> Result<ExtentList> {
        Locked::new(arena.table(MOST_WAITING)?, arena).map(ExtentList)
    }

    /// Returns whether `old` was there.
    fn replace(&self, old: Extent, new: Extent) -> bool {
        let mut list = self.0.lock_uninterrupted();
        list.iter_mut().find(|place| **place == old).map(|place| *place = new).is_some()
    }

    /// Returns whether there was room.
    pub fn add(&self, extent: Extent) -> bool {
        self.replace(Extent::default(), extent)
    }

    pub fn take(&self) -> Vec<Extent> {
        let mut list = self.0.lock_uninterrupted();
        list.iter_mut().map(std::mem::take).filter(|extent| !extent.is_empty()).collect()
    }
}

/// Says, until it is dropped, that a rank is waiting for the lock on an extent with gaps to fill.
pub struct Waiter<'a>(&'a ExtentList, Extent);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.replace(self.1, Extent::default());
    }
}

/// The mover's leave to fill gaps. Dropping it waits until the mover has done so.
pub struct Filling<'a> {
    pipeline: &'a Pipeline,
    receipt: Option<Receipt>,
}

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        if let Some(receipt) = self.receipt {
            while !self.pipeline.orders.wait(receipt, None) {}
        }
    }
}

impl Pipeline {
    /// The most of the file whose gaps are filled at once. It is what ROMIO would take, as far as
    /// the stage has room for that and for the next.
    pub fn fill_window(&self) -> u64 {
        let room = self.stage_limit() as u64 * self.budget.block.bytes();
        self.budget.collective_buffer.min(room / 3)
    }

    /// The caller holds the lock on `extent`, and keeps it for as long as the result. What the
    /// mover fails to store stays staged, and stalls it like any other data.
    pub fn begin_filling(&self, extent: Extent) -> Filling<'_> {
        let mut receipt = None;
        if self.stage.holds_any_in(extent) && !self.router.admits_all() {
            while !self.permits.add(extent) {
                self.orders.give(Order::FillGaps);
            }
            receipt = Some(self.orders.post(Order::FillGaps));
        }
        Filling { pipeline: self, receipt }
    }

    /// The parts of `extent` whose blocks have staged bytes.
    pub fn staged_in(&self, extent: Extent) -> Vec<Extent> {
        let part = |block| self.budget.block.extent(block).intersect(extent);
        self.stage.list_in(extent).into_iter().map(part).collect()
    }

    /// For a rank in atomic mode, before it takes the lock on `extent`.
    pub fn expect_filling(&self, extent: Extent) -> Option<Waiter<'_>> {
        self.waiters.add(extent).then(|| Waiter(&self.waiters, extent))
    }

    /// Whether a rank that is waiting for the lock will fill nearly all of `extent` in its own call.
    pub fn will_be_filled(&self, extent: Extent) -> bool {
        let covers = |other: &Extent| other.intersect(extent).len >= extent.len - extent.len / 64;
        self.waiters.0.lock_uninterrupted().iter().any(covers)
    }

    /// Gives other ranks the time to fill the gaps in `extent` with their own pieces, for as long as
    /// they are seen to be writing.
    pub fn await_neighbours(&self, extent: Extent) {
        let (start, mut activity) = (Moment::now(), None);
        while self.processes > 1
            && extent.len >= NEIGHBOURS_LIMIT.1
            && start.elapsed() < NEIGHBOURS_LIMIT.0
            && activity.replace(self.orders.activity.load(SeqCst)) != activity
            && self.stage.has_gaps_in(extent)
        {
            std::thread::sleep(NEIGHBOURS_PAUSE);
        }
    }
}

impl Mover {
    /// Takes every permit, even if it can make no use of them.
    pub(super) fn fill_gaps(&mut self) -> Result<(), Unstored> {
        let pipeline = self.pipeline().clone();
        let mut permits = pipeline.permits.take();
        permits.dedup();
        if pipeline.failures.check_stall().is_err() || !self.is_writing() {
            return Ok(());
        }
        permits.into_iter().try_for_each(|extent| self.fill_gaps_in(&pipeline, extent))
    }

    fn fill_gaps_in(&mut self, pipeline: &Pipeline, extent: Extent) -> Result<(), Unstored> {
        let (stage, home) = (&pipeline.stage, &pipeline.store.home);
        let mut blocks = &stage.list_in(extent)[..];
        while !blocks.is_empty() {
            let (batch, taken) = stage.begin_flush(blocks);
            blocks = &blocks[taken..];
            // The blocks at either end may hold other calls' pieces.
            let first = batch.pieces.partition_point(|piece| piece.offset < extent.offset);
            let end = batch.pieces.partition_point(|piece| piece.end() <= extent.end()).max(first);
            let mut staying: Vec<_> = runs(&batch.pieces[..first]).map(reach).collect();
            let mut outcome = Ok(());
            let groups = home.groups_to_fill(&batch.pieces[first..end], pipeline.fill_window());
            for (group, worthwhile) in groups {
                if worthwhile && outcome.is_ok() {
                    outcome = self.write_filled(group);
                    staying.extend(outcome.as_ref().err().iter().flat_map(|it| &it.extents));
                } else {
                    staying.extend(runs(group).map(reach));
                }
            }
            staying.extend(runs(&batch.pieces[end..]).map(reach));
            stage.release(batch, &staying);
            outcome?;
        }
        Ok(())
    }
}
