//! The rebuilder: merges the logs into long, ordered writes to the home file.
//!
//! It sweeps the mapping table in file order, a window at a time, and reads each window from
//! flash while it writes the one before.

use super::Tier;
use super::tables::Mapping;
use crate::error::{Error, Result};
use crate::extent::Extent;
use crate::helper;
use crate::span::{Piece, Span, packed, reach, runs, total_bytes};
use crate::store::Store;

/// Bounds the memory that a window of tiny extents takes.
const WINDOW_EXTENTS: usize = 16384;

/// Undrained data, read back from flash.
#[derive(Default)]
struct Window<'a> {
    pieces: Vec<Piece<'a>>,
    /// Where the next window starts. `None` if this one found nothing.
    end: Option<u64>,
    /// Why some of the data is missing from `pieces`.
    loss: Option<Error>,
}

fn read_window<'a>(store: &Store, from: u64, buffer: Span<'a>) -> Result<Window<'a>> {
    let rest = Extent::between(from, Extent::LIMIT);
    let most = WINDOW_EXTENTS.min(buffer.len() / 512);
    let mut mappings = store.flash.with_tables(|tables| tables.mappings(rest, most))?;
    let mut bytes = 0;
    let fits = |mapping: &&Mapping| {
        bytes += mapping.extent.len;
        bytes <= buffer.len() as u64
    };
    mappings.truncate(mappings.iter().take_while(fits).count());
    let mut pieces = packed(mappings.iter().map(|mapping| mapping.extent), buffer);
    let end = pieces.last().map(|piece| piece.end());

    let mut wanted: Vec<_> = mappings.into_iter().zip(pieces.iter().copied()).collect();
    let mut loss = None;
    if store.flash.fetch(&mut wanted).is_err() {
        // One bad record must not keep its neighbours from home.
        wanted.retain(|&one| {
            store.flash.fetch(&mut [one]).map_err(|error| loss.get_or_insert(error)).is_ok()
        });
        pieces = wanted.into_iter().map(|(_, piece)| piece).collect();
        pieces.sort_by_key(|piece| piece.offset);
    }
    Ok(Window { pieces, end, loss })
}

/// `newer`, and what it leaves of `older`. Both are sorted, and so is the result.
fn overlay<'a>(older: &[Piece<'a>], newer: &[Piece<'a>]) -> Vec<Piece<'a>> {
    let mut merged = newer.to_vec();
    for piece in older {
        let mut done = piece.offset;
        let mut keep = |gap: Extent| merged.extend((!gap.is_empty()).then(|| piece.part(gap)));
        let first = newer.partition_point(|new| new.end() <= piece.offset);
        for new in newer[first..].iter().take_while(|new| new.offset < piece.end()) {
            keep(Extent::between(done, new.offset));
            done = new.end();
        }
        keep(Extent::between(done, piece.end()));
    }
    merged.sort_by_key(|piece| piece.offset);
    merged
}

impl Tier {
    /// Writes sorted `pieces` to the home file, where they supersede anything held here.
    pub fn write_home(&mut self, pieces: &[Piece<'_>]) -> Result<()> {
        if pieces.is_empty() {
            return Ok(());
        }
        self.pledge.unsettle()?;
        self.store.home.write_sorted(pieces)?;
        self.forget(runs(pieces).map(reach))
    }

    /// Sends undrained data home until none is left or `go_on`, given the bytes sent so far,
    /// says to stop. The sorted pieces in `newer` all go home too, as part of the same sweep.
    pub fn drain(&mut self, newer: &[Piece<'_>], go_on: impl FnMut(u64) -> bool) -> Result<()> {
        if self.store.flash.undrained_bytes() == 0 {
            self.write_home(newer)?;
        } else {
            let mut buffer = std::mem::take(&mut self.buffer);
            let outcome = self.sweep(Span::new(&mut buffer), newer, go_on);
            self.buffer = buffer;
            outcome?;
        }
        if self.store.flash.undrained_bytes() == 0 { self.reclaim() } else { Ok(()) }
    }

    fn sweep(
        &mut self,
        buffer: Span<'_>,
        newer: &[Piece<'_>],
        mut go_on: impl FnMut(u64) -> bool,
    ) -> Result<()> {
        let store = self.store.clone();
        let half = buffer.len() / 2;
        let mut halves = [buffer.slice(0, half), buffer.slice(half, half)];
        // A short first window gets the disks going sooner.
        let mut window = read_window(&store, 0, halves[0].slice(0, half.min(1 << 20)))?;
        let (mut newer, mut sent, mut loss) = (newer.to_vec(), 0, None);
        self.pledge.unsettle()?;
        while let Some(end) = window.end {
            loss = loss.or(window.loss.take());
            sent += total_bytes(&window.pieces);
            let more = go_on(sent);

            let mut along: Vec<Piece<'_>> =
                newer.drain(..newer.partition_point(|piece| piece.offset < end)).collect();
            // The part beyond this window must wait, or the next would put older data over it.
            if let Some(last) = along.pop_if(|last| last.end() > end) {
                along.push(last.part(Extent::between(last.offset, end)));
                newer.insert(0, last.part(Extent::between(end, last.end())));
            }
            let merged = overlay(&window.pieces, &along);
            halves.swap(0, 1);
            let mut next = Window::default();
            helper::both(
                || store.home.write_sorted(&merged),
                || {
                    if more {
                        read_window(&store, end, halves[0]).map(|window| next = window)
                    } else {
                        Ok(())
                    }
                },
            )?;
            store.stats.drained.add(total_bytes(&window.pieces));
            self.forget(runs(&merged).map(reach))?;
            window = next;
        }
        self.write_home(&newer)?;
        loss.map_or(Ok(()), |error| Err(Error::about(store.home.path(), error)))
    }

    /// Cuts or extends the file. Nothing may be staged.
    pub fn resize(&mut self, size: u64) -> Result<()> {
        self.pledge.unsettle()?;
        self.store.home.resize(size)?;
        self.forget([Extent::between(size, Extent::LIMIT)])?;
        self.reclaim()
    }

    pub fn preallocate(&mut self, size: u64) -> Result<()> {
        self.pledge.unsettle()?;
        self.store.home.preallocate(size)
    }

    /// Drains everything for the guests who are waiting, or tells them why not.
    pub fn drain_for_guests(&mut self) -> Result<()> {
        self.drain(&[], |_| true).inspect_err(|error| drop(self.pledge.report(&error.message)))
    }
}
