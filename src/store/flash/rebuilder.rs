//! The rebuilder: merges the logs into long, ordered writes to the home file.
//!
//! It sweeps the mapping table in file order, a window at a time, and reads the next windows
//! from flash while it writes one home.

use std::collections::VecDeque;

use super::Tier;
use super::conflict::Watch;
use super::discovery::follow_markers;
use super::recovery::Choice;
use super::tables::Mapping;
use crate::error::{Error, Result};
use crate::extent::Extent;
use crate::span::{Piece, Span, packed, reach, runs, total_bytes};
use crate::store::{Home, Store, Unstored, io_pool};

/// Bounds the memory that a window of tiny extents takes.
const WINDOW_EXTENTS: usize = 16384;
/// One is written while two are read, so that no SSD server waits for a slower one.
const WINDOWS: usize = 3;

/// The pieces that could be read, in order, and why any others could not.
fn read_window<'a>(
    store: &Store,
    mut wanted: Vec<(Mapping, Piece<'a>)>,
) -> (Vec<Piece<'a>>, Option<Error>) {
    let mut loss = None;
    if store.flash.fetch(&mut wanted).is_err() {
        // One bad record must not keep its neighbours from home.
        wanted.retain(|&one| {
            store.flash.fetch(&mut [one]).map_err(|error| loss.get_or_insert(error)).is_ok()
        });
    }
    let mut pieces: Vec<_> = wanted.into_iter().map(|(_, piece)| piece).collect();
    pieces.sort_by_key(|piece| piece.offset);
    (pieces, loss)
}

/// Takes the bytes before `end` off the front of the sorted `pieces`.
fn take_before<'a>(pieces: &mut VecDeque<Piece<'a>>, end: u64) -> Vec<Piece<'a>> {
    let mut taken: Vec<_> =
        pieces.drain(..pieces.partition_point(|piece| piece.offset < end)).collect();
    if let Some(last) = taken.pop_if(|last| last.end() > end) {
        taken.push(last.part(Extent::between(last.offset, end)));
        pieces.push_front(last.part(Extent::between(end, last.end())));
    }
    taken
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
    /// Gives up on flash that the commit has found failing.
    pub(super) fn note_commit_failure(&self) {
        self.last_commit.failure().inspect(|error| self.flash().give_up(error));
    }

    /// The first undrained extents from `from` on that fit in `buffer`, and their places in it.
    fn plan_window<'a>(&self, from: u64, buffer: Span<'a>) -> Result<Vec<(Mapping, Piece<'a>)>> {
        let rest = Extent::between(from, Extent::LIMIT);
        let ranges = self.undrained.overlapping(rest.range());
        let extents = ranges.map(|range| Extent::from(range.clone()).intersect(rest));
        let mappings = self
            .flash()
            .with_tables(|tables| tables.first_in(extents, WINDOW_EXTENTS, buffer.len() as u64))?;
        let pieces = packed(mappings.iter().map(|mapping| mapping.extent), buffer);
        Ok(mappings.into_iter().zip(pieces).collect())
    }

    /// Must precede each change to the home file.
    fn before_changing_home(&mut self) -> Result<()> {
        self.check_conflict()?;
        self.check_unsealed()?;
        let Tier { last_commit, .. } = self;
        if last_commit.stands() && !(last_commit.is_unsettled() || last_commit.is_part()) {
            self.follow_renames();
            self.last_commit.unsettle()?;
            self.note_commit_failure();
            // That has taken a sync of flash.
            return self.check_conflict();
        }
        self.last_commit.unsettle()
    }

    /// Sends home what an open with other flash has left undrained of the same file.
    pub fn catch_up(&self) -> Result<()> {
        // A file has one marker beside it, and this one is ours even if the flash has gone.
        if self.last_commit.stands() {
            return Ok(());
        }
        let (home, own) = (self.store.home.identify()?, Some(&self.entry));
        follow_markers(&home, &[], own, Choice::Drain, &mut |_, _| {}).map(drop)
    }

    /// Writes sorted `pieces` to the home file, where they supersede anything held here.
    pub fn write_home(&mut self, pieces: &[Piece<'_>]) -> Result<(), Unstored> {
        self.write_home_by(pieces, Home::write_back)
    }

    /// The same, by way of `write`.
    pub fn write_home_by(
        &mut self,
        pieces: &[Piece<'_>],
        write: impl FnOnce(&Home, &[Piece<'_>]) -> Result<(), Unstored>,
    ) -> Result<(), Unstored> {
        self.send_home(&[], pieces, write)
    }

    /// Writes `older`, which was read from here, and over that `newer`. Both are sorted.
    fn send_home(
        &mut self,
        older: &[Piece<'_>],
        newer: &[Piece<'_>],
        write: impl FnOnce(&Home, &[Piece<'_>]) -> Result<(), Unstored>,
    ) -> Result<(), Unstored> {
        let pieces = overlay(older, newer);
        if pieces.is_empty() {
            return Ok(());
        }
        let leave_all = |error| Unstored::from(error).and(&pieces);
        self.before_changing_home().map_err(leave_all)?;
        let outcome = self.store.change_home(|home| write(home, &pieces)).map_err(leave_all)?;
        let stored = |pieces: &[Piece<'_>]| match &outcome {
            Ok(()) => runs(pieces).map(reach).collect(),
            Err(unstored) => unstored.others_among(pieces),
        };
        let noted = match self.retains() {
            true => self.forget(stored(newer)).and_then(|()| self.take_undrained(&stored(older))),
            false => self.forget(stored(&pieces)).map(|()| Vec::new()),
        };
        let noted = noted.map(|drained| self.note_unsealed(drained));
        self.note_own_change(|size| size..=size.max(reach(&pieces).end()));
        // While older bytes are mapped here, only the newer ones above can hide them.
        noted.map_err(leave_all).and(outcome)
    }

    /// Sends undrained data home until none is left or `go_on`, given the bytes sent so far,
    /// says to stop. The sorted pieces in `newer` all go home too, as part of the same sweep.
    pub fn drain(
        &mut self,
        newer: &[Piece<'_>],
        go_on: impl FnMut(u64) -> bool,
    ) -> Result<(), Unstored> {
        if self.store.flash.undrained_bytes() == 0 {
            self.write_home(newer)?;
        } else {
            let (mut buffer, mut newer) = (self.take_buffer(), newer.iter().copied().collect());
            let outcome = self.sweep(Span::new(&mut buffer), &mut newer, go_on);
            self.buffer = buffer;
            let loss = outcome.map_err(|unstored| unstored.and(&newer))?;
            self.write_home(newer.make_contiguous())?;
            loss.map_or(Ok(()), |error| Err(Error::about(self.store.home.path(), error)))?;
        }
        Ok(if self.store.flash.undrained_bytes() == 0 { self.reclaim() } else { Ok(()) }?)
    }

    /// Takes what it sends off the front of `newer`. Returns why some data could not be read.
    fn sweep(
        &mut self,
        buffer: Span<'_>,
        newer: &mut VecDeque<Piece<'_>>,
        mut go_on: impl FnMut(u64) -> bool,
    ) -> Result<Option<Error>, Unstored> {
        let store = &*self.store.clone();
        let size = buffer.len() / WINDOWS;
        let mut idle: Vec<_> = (0..WINDOWS).map(|index| buffer.slice(index * size, size)).collect();
        io_pool::scope(|scope| {
            let (mut reading, mut next, mut sent, mut loss) = (VecDeque::new(), Some(0), 0, None);
            loop {
                while let Some(from) = next
                    && let Some(buffer) = idle.pop()
                {
                    let wanted = self.plan_window(from, buffer)?;
                    next = wanted.last().map(|(_, piece)| piece.end());
                    reading.extend(
                        next.map(|end| {
                            (scope.start(move || read_window(store, wanted)), end, buffer)
                        }),
                    );
                }
                let Some((window, end, buffer)) = reading.pop_front() else { return Ok(loss) };
                let (older, lost) = window.finish();
                loss = loss.or(lost);
                // Newer bytes beyond this window wait, or the next would put older ones over them.
                self.send_home(&older, &take_before(newer, end), Home::write_back)?;
                store.stats.drained.add(total_bytes(&older));
                sent += total_bytes(&older);
                next = next.filter(|_| go_on(sent));
                idle.push(buffer);
            }
        })
    }

    /// Drains for as long as the program is `idle`. Returns whether there is more to do.
    ///
    /// A program that has synced expects others to change the file now, and the times that a drain
    /// gives it would hide theirs. So synced data goes only where the size would give them away, or
    /// once flash has been short.
    pub fn drain_in_background(&mut self, idle: impl Fn() -> bool) -> Result<bool, Unstored> {
        let store = self.store.clone();
        let (flash, was_full) = (&store.flash, store.flash.was_ever_full());
        match self.watch {
            _ if flash.is_drained() => {}
            Watch::Conflict(_) => return Ok(false),
            Watch::Expecting(home) if !was_full && self.undrained.overlaps(&(0..home.size)) => {
                // A recovery would put any change down to this owner, for as long as it lives.
                if self.last_commit.is_unsettled() {
                    self.commit()?;
                }
                return Ok(false);
            }
            Watch::Expecting(_) if !was_full => {
                let mut buffer = self.take_buffer();
                let outcome = self.append_to_home(Span::new(&mut buffer), idle);
                self.buffer = buffer;
                outcome?;
            }
            _ => self.drain(&[], |_| idle())?,
        }
        Ok(flash.undrained_bytes() > 0)
    }

    /// Drains data that lies beyond the end of the home file, one run at a time.
    fn append_to_home(
        &mut self,
        buffer: Span<'_>,
        idle: impl Fn() -> bool,
    ) -> Result<(), Unstored> {
        let store = &*self.store.clone();
        let window = buffer.slice(0, buffer.len() / WINDOWS);
        while store.flash.undrained_bytes() > 0 {
            let (pieces, None) = read_window(store, self.plan_window(0, window)?) else {
                // The general drain knows what to do about a loss.
                return self.drain(&[], |_| idle());
            };
            for run in runs(&pieces) {
                if !idle() {
                    return Ok(());
                }
                self.send_home(run, &[], Home::write_back)?;
                store.stats.drained.add(total_bytes(run));
            }
        }
        Ok(self.reclaim()?)
    }

    /// Cuts or extends the file.
    pub fn resize(&mut self, size: u64) -> Result<()> {
        self.before_changing_home()?;
        let outcome = self.store.change_home(|home| home.resize(size)).and_then(|it| it);
        self.note_own_change(|old| old.min(size)..=old.max(size));
        outcome?;
        self.forget([Extent::between(size, Extent::LIMIT)])?;
        self.reclaim()
    }

    pub fn preallocate(&mut self, size: u64) -> Result<()> {
        self.before_changing_home()?;
        let outcome = self.store.change_home(|home| home.preallocate(size)).and_then(|it| it);
        self.note_own_change(|old| old..=old.max(size));
        outcome
    }

    /// Tells guests, who would otherwise wait, why nothing is being drained.
    pub fn turn_guests_away(&mut self, failure: &Error) {
        let _ = self.last_commit.report(&failure.message);
        self.store.holder.report(failure);
    }
}
