//! Writes dirty data home, and says exactly what became of each byte.
//!
//! A byte is stored, or stays dirty for a later try, or is *rejected*: the file can never be that
//! large, so it is dropped, and each rank of the node is told once.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Home;
use crate::comm::{Arena, Board};
use crate::error::{Error, Kind, Result};
use crate::extent::Extent;
use crate::span::{Piece, reach, runs};

/// Writes that fail slowly, as on a server that is down, are not tried one by one for longer.
const TIME_FOR_FAILURES: Duration = Duration::from_secs(1);

/// Why work on dirty data failed, and the bytes that it had to leave where they were.
#[derive(Debug)]
pub struct Unstored {
    pub error: Error,
    /// Sorted and disjoint. Empty if the failure is no obstacle to other writes.
    pub extents: Vec<Extent>,
}

impl From<Error> for Unstored {
    fn from(error: Error) -> Unstored {
        Unstored { error, extents: Vec::new() }
    }
}

impl Unstored {
    /// Adds `pieces`, which were not tried and overlap none that was.
    pub fn and<'a>(mut self, pieces: impl IntoIterator<Item = &'a Piece<'a>>) -> Unstored {
        self.extents.extend(pieces.into_iter().map(|piece| piece.extent()));
        self.extents.sort_unstable();
        self
    }

    /// The runs of `pieces` that are not among the extents.
    pub fn others_among(&self, pieces: &[Piece<'_>]) -> Vec<Extent> {
        let mut others = Vec::new();
        let extents = pieces.iter().map(|piece| piece.extent());
        for extent in extents.filter(|extent| self.extents.binary_search(extent).is_err()) {
            extent.append_to(&mut others);
        }
        others
    }
}

#[derive(Serialize, Deserialize)]
struct Rejection {
    /// How many pieces have been rejected so far.
    count: u64,
    /// The smallest size that the file is known not to reach.
    too_large: u64,
    error: Error,
}

pub struct Rejections {
    latest: Board<Rejection>,
    /// The count that this rank last heard of.
    reported: AtomicU64,
}

impl Rejections {
    pub(super) fn new(arena: &mut Arena) -> Result<Rejections> {
        Ok(Rejections { latest: Board::new(arena, Error::ROOM)?, reported: AtomicU64::new(0) })
    }

    fn add(&self, extent: Extent, cause: &Error) {
        let mut rejection = self.latest.get().unwrap_or_else(|| Rejection {
            count: 0,
            too_large: u64::MAX,
            error: cause.clone(),
        });
        rejection.count += 1;
        if extent.end() < rejection.too_large {
            rejection.too_large = extent.end();
            rejection.error.message =
                format!("{cause}; the writes from byte {} on were dropped", extent.offset);
        }
        self.latest.set(Some(&rejection));
    }

    /// Fails if writes were rejected since this rank last asked.
    pub fn report(&self) -> Result<()> {
        match self.latest.get() {
            Some(Rejection { count, error, .. }) if self.reported.swap(count, SeqCst) < count => {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// Fails if a write that ends at `end`, and has been sent home, was rejected.
    pub fn check(&self, end: u64) -> Result<()> {
        match self.latest.get().filter(|rejection| end >= rejection.too_large) {
            Some(Rejection { error, .. }) => self.report().and(Err(error)),
            None => Ok(()),
        }
    }
}

impl Home {
    /// Stores as much of the sorted, disjoint `pieces` as can be. Each fails or succeeds whole.
    pub fn write_back(&self, pieces: &[Piece<'_>]) -> Result<(), Unstored> {
        let in_order = pieces.windows(2).all(|pair| pair[0].end() <= pair[1].offset);
        assert!(in_order, "dirty pieces overlap in {}", reach(pieces));
        let Err(error) = self.write_sorted(pieces) else { return Ok(()) };

        // Any of them may have been written. Nobody has been told so yet, so they may go again.
        let (mut unstored, mut failing) = (Unstored::from(error), Duration::ZERO);
        let mut write = |pieces: &[Piece<'_>]| {
            let start = (failing < TIME_FOR_FAILURES).then(Instant::now)?;
            Some(self.write(pieces).inspect_err(|error| {
                if error.kind != Kind::TooLarge {
                    failing += start.elapsed();
                }
            }))
        };
        let failed_runs = runs(pieces).filter(|run| run.len() == 1 || write(run) != Some(Ok(())));
        for piece in failed_runs.flatten().collect::<Vec<_>>() {
            match write(&[*piece]) {
                Some(Ok(())) => {}
                Some(Err(error)) if error.kind == Kind::TooLarge => {
                    self.rejections.add(piece.extent(), &error);
                }
                failed => {
                    unstored.error = failed.and_then(Result::err).unwrap_or(unstored.error);
                    unstored.extents.push(piece.extent());
                }
            }
        }
        if unstored.extents.is_empty() { Ok(()) } else { Err(unstored) }
    }
}
