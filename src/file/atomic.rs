//! Atomic mode: calls that conflict take effect one after another.
//!
//! A call locks its range of the home file, and otherwise goes the same way as in any mode: a write
//! that has returned is visible to all ranks anyway. Rank 0 locks for all in a collective call.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{MutexGuard, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use super::File;
use crate::bitmap;
use crate::cluster::Task;
use crate::comm::Reduction;
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::Request;
use crate::stage::Order;
use crate::store::HeldLock;

/// Up to this reach, nodes compare a bit for each byte in less time than their ranks take turns.
const LONGEST_BITMAP: u64 = 512 << 10;

/// The lock that ROMIO takes on a range, in atomic mode and while it fills gaps.
pub(super) struct RangeLock<'a> {
    _held: HeldLock<'a>,
    /// A process's threads share their descriptor, and so its locks.
    _turn: MutexGuard<'a, ()>,
}

/// Adds up to that of their union, for extents that are disjoint.
fn fingerprint(extent: Extent) -> u64 {
    xxh3_64(&extent.end().to_ne_bytes()).wrapping_sub(xxh3_64(&extent.offset.to_ne_bytes()))
}

impl File {
    #[inline]
    pub fn is_atomic(&self) -> bool {
        self.atomic.load(SeqCst)
    }

    /// Whether nodes meet only at the home file. Each rank then works there by itself.
    pub(super) fn is_atomic_at_home(&self) -> bool {
        self.is_atomic() && !self.cluster.shares_writes()
    }

    pub fn set_atomic(&self, atomic: bool) -> Result<()> {
        self.atomic.store(atomic, SeqCst);
        if self.cluster.shares_writes() {
            return Ok(());
        }
        self.timed(|| {
            self.cluster.on_other_nodes(Task::Settle).and(self.pipeline.order(Order::Settle))
        })
    }

    pub(super) fn lock_range(&self, extent: Extent, operation: Operation) -> Result<RangeLock<'_>> {
        let turn = self.lock_turn.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(RangeLock { _held: self.pipeline.store.home.lock(extent, operation)?, _turn: turn })
    }

    /// The lock that a call on `extent` needs, if the mode asks for one.
    pub(super) fn lock_if_atomic(
        &self,
        extent: Extent,
        operation: Operation,
    ) -> Result<Option<RangeLock<'_>>> {
        let is_needed =
            self.is_atomic() && self.pipeline.store.home.is_writable() && !extent.is_empty();
        is_needed.then(|| self.lock_range(extent, operation)).transpose()
    }

    /// Runs a collective call's `work` while rank 0 holds the lock that the mode asks for.
    pub(super) fn atomically_together(
        &self,
        reach: Extent,
        operation: Operation,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if !(self.is_atomic() && self.pipeline.store.home.is_writable()) {
            return work();
        }
        let lock = (self.comm().rank() == 0).then(|| self.lock_if_atomic(reach, operation));
        let _lock = self.team.agree(lock.transpose())?;
        let outcome = work();
        self.team.barrier();
        outcome
    }

    /// Whether no two ranks' requests in `reach` share a byte, so that their order cannot matter. In
    /// doubt, they do. Collective.
    pub(super) fn are_disjoint(&self, request: &Request<'_>, reach: Extent) -> bool {
        if self.team.shares_memory() || reach.len > LONGEST_BITMAP {
            return self.tile_exactly(request, reach);
        }
        // Half of each word is used. A sum has fewer bits than its parts if any two share one.
        let mut words = vec![0; reach.len.div_ceil(64) as usize];
        for extent in request.file.cursor() {
            let start = (extent.offset - reach.offset) as usize;
            bitmap::set(&mut words, start..start + extent.len as usize);
        }
        let halves = words.iter().flat_map(|word| [word >> 32, word & u64::from(u32::MAX)]);
        let mut sums: Vec<u64> = halves.chain([request.file.len()]).collect();
        self.comm().all_reduce(&mut sums, Reduction::Sum);
        sums.pop() == Some(sums.iter().map(|sum| u64::from(sum.count_ones())).sum())
    }

    /// Whether they cover each byte of `reach` exactly once. It errs once in 2⁶⁴ times. Collective.
    fn tile_exactly(&self, request: &Request<'_>, reach: Extent) -> bool {
        let own = request.file.cursor().map(fingerprint).fold(0, u64::wrapping_add);
        // In halves, whose sums cannot overflow.
        let [high, low] = self.team.sum([own >> 32, own & u64::from(u32::MAX)]);
        (high << 32).wrapping_add(low) == fingerprint(reach)
    }
}
