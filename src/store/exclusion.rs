//! Keeps every other write of slacache's out of a span that is being read, changed and written.
//!
//! All processes, of all opens, meet on locks of the home file. Those lie beyond any request, two
//! bytes for each *cell* of the file, so no program's own locks get in their way:
//!
//! | Who | Lock | For how long |
//! |---|---|---|
//! | A process that fills gaps | Exclusive | One span |
//! | A mover | Shared | One batch |
//! | A rank that writes straight home | Shared: a *lease* | Until it fills gaps itself, or closes |
//!
//! A lease spares small writes two calls each. It starts at a cell's first byte and the others at
//! its second, which tells a process that wants to fill gaps whether waiting is of any use.

use std::fs::File;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError, RwLock};
use std::time::{Duration, Instant};

use super::descriptor;
use super::lock::{self, Kind, LockFile, Pauses};
use crate::extent::Extent;
use crate::signals;

/// As large as a domain, so that nodes which own different ones do not meet.
const CELL: u64 = 1 << 20;
/// The rest of a larger file counts as the last cell.
const CELLS: u64 = 1 << 38;
/// Few batches take this long. The lock may be one that a file server has failed to release.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

fn cells(extent: Extent) -> Range<u64> {
    let cell = |offset: u64| (offset / CELL).min(CELLS - 1);
    cell(extent.offset)..cell(extent.end().saturating_sub(1).max(extent.offset)) + 1
}

fn lease_bytes(cells: &Range<u64>) -> Extent {
    Extent::between(Extent::USABLE + 2 * cells.start, Extent::USABLE + 2 * cells.end)
}

fn brief_bytes(cells: &Range<u64>) -> Extent {
    Extent::between(lease_bytes(cells).offset + 1, lease_bytes(cells).end())
}

/// The bytes to lock briefly for those of the `wanted` cells that `lease` does not cover.
fn outside(lease: &Range<u64>, wanted: &Range<u64>) -> impl Iterator<Item = Extent> + use<> {
    let sides =
        [wanted.start..wanted.end.min(lease.start), wanted.start.max(lease.end)..wanted.end];
    sides.into_iter().filter(|side| !side.is_empty()).map(|side| brief_bytes(&side))
}

/// `lease` and `wanted`. It at least doubles on a side where it grows, so it seldom has to.
fn widened(lease: &Range<u64>, wanted: &Range<u64>) -> Range<u64> {
    if lease.is_empty() {
        return wanted.clone();
    }
    let len = lease.end - lease.start;
    let lower = wanted.start.min(lease.start.saturating_sub(len));
    let higher = wanted.end.max(lease.end + len).min(CELLS);
    (if wanted.start < lease.start { lower } else { lease.start })..(if wanted.end > lease.end {
        higher
    } else {
        lease.end
    })
}

/// One process's locks for one open. Where the file system refuses a shared lock, it refuses the
/// exclusive one too, so nobody fills gaps and the write can go on.
#[derive(Default)]
pub(super) struct Exclusion {
    /// Read for as long as a write relies on it.
    lease: RwLock<Range<u64>>,
    /// Held with any lock but the lease, since threads that share a descriptor share its locks.
    turn: Mutex<()>,
    /// For exclusive locks, which must meet this process's own lease too.
    second: OnceLock<Option<LockFile>>,
}

impl Exclusion {
    fn turn(&self) -> (MutexGuard<'_, ()>, signals::Deferred) {
        // The mover needs the turn, and other processes' movers the file's lock.
        let signals = signals::defer();
        (self.turn.lock().unwrap_or_else(PoisonError::into_inner), signals)
    }

    /// Runs a rank's own `write` of `extent`.
    #[inline(always)]
    pub fn under_lease<T>(&self, file: &File, extent: Extent, write: impl FnOnce() -> T) -> T {
        let wanted = cells(extent);
        loop {
            let lease = self.lease.read().unwrap_or_else(PoisonError::into_inner);
            if lease.start <= wanted.start && wanted.end <= lease.end {
                return write();
            }
            drop(lease);
            self.widen(file, &wanted);
        }
    }

    #[cold]
    fn widen(&self, file: &File, wanted: &Range<u64>) {
        let _signals = signals::defer();
        let mut lease = self.lease.write().unwrap_or_else(PoisonError::into_inner);
        *lease = widened(&lease, wanted);
        let _ = lock::set(file, lease_bytes(&lease), Kind::Shared);
    }

    /// Gives the lease up, unless a write is relying on it.
    pub fn end_lease(&self, file: &File) {
        if self.lease.read().unwrap_or_else(PoisonError::into_inner).is_empty() {
            return;
        }
        let _turn = self.turn();
        if let Ok(mut lease) = self.lease.try_write() {
            let _ = lock::set(file, lease_bytes(&std::mem::take(&mut *lease)), Kind::Released);
        }
    }

    /// Runs a `write` within `extent`, and leaves no lock behind.
    pub fn shared<T>(&self, file: &File, extent: Extent, write: impl FnOnce() -> T) -> T {
        let (_turn, wanted) = (self.turn(), cells(extent));
        // The lease cannot end meanwhile. GlusterFS may keep a second lock on its bytes for good.
        let lease = self.lease.read().unwrap_or_else(PoisonError::into_inner).clone();
        let locked =
            outside(&lease, &wanted).filter(|&it| lock::set(file, it, Kind::Shared).is_ok());
        let is_locked = locked.count() > 0;
        let outcome = write();
        let lease = self.lease.read().unwrap_or_else(PoisonError::into_inner);
        for bytes in outside(&lease, &wanted).filter(|_| is_locked) {
            let _ = lock::set(file, bytes, Kind::Released);
        }
        outcome
    }

    /// Runs `work` while nobody else writes `extent`. `None` if somebody has a lease there, or the
    /// file cannot be read or locked.
    pub fn exclusive<T>(&self, file: &File, extent: Extent, work: impl FnOnce() -> T) -> Option<T> {
        let reopen = || File::options().read(true).write(true).open(descriptor::alias(file));
        let second = self.second.get_or_init(|| reopen().ok().map(LockFile::new)).as_ref()?;
        let (_turn, bytes) = (self.turn(), brief_bytes(&cells(extent)));
        let (start, mut pauses) = (Instant::now(), Pauses::default());
        while !lock::try_set(second, bytes, Kind::Exclusive).ok()? {
            let holder = lock::holder(second, bytes).ok()?;
            // One that starts before the cells is a program's lock on the whole file.
            let is_brief = |start: u64| start > Extent::USABLE && (start - Extent::USABLE) % 2 == 1;
            if !holder.is_none_or(is_brief) || start.elapsed() > LONGEST_WAIT {
                return None;
            }
            pauses.sleep();
        }
        let outcome = work();
        let _ = lock::set(second, bytes, Kind::Released);
        Some(outcome)
    }
}
