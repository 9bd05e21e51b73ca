//! Writes many small pieces with gaps between them in one call: it reads their span, puts them in,
//! and writes it back.
//!
//! That would undo a write that somebody made to a gap meanwhile. [`exclusion`](super::exclusion)
//! keeps slacache's writes out. Against other programs, the caller does as ROMIO does: it fills only
//! the gaps inside a call that has not returned, and holds the lock on that range.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::PoisonError;

use super::figures::Distance;
use super::long_read::{PAGE, page_aligned};
use super::{Home, Unstored};
use crate::error::Result;
use crate::extent::Extent;
use crate::span::{Piece, reach, runs, total_bytes};

/// With fewer runs, the calls that are saved do not make up for the read and the locks.
pub const FEWEST_RUNS: u64 = 8;
/// On a fast home, the most that is read at once. It stays in the CPU's cache.
const CACHED_SPAN: u64 = 1 << 20;
/// From this span on, the home is asked whether the file ends before it.
const WORTH_ASKING: u64 = 512 << 10;
/// A gap of this size never ends a group: the next one's locks and calls would cost as much.
const NEAR: u64 = 32 << 10;
/// Runs that lie further apart are long enough, or few enough, for any home.
const WIDEST_STEP: u64 = 128 << 10;

/// Cuts the sorted `pieces` into groups of at most `longest` bytes, and says of each whether its
/// gaps are worth filling. They are if its runs start at most `step` apart. From `new` on nothing
/// has to be read, so there it is enough that the gaps are that short, and the smaller part.
fn groups<'p, 'a>(
    mut pieces: &'p [Piece<'a>],
    step: u64,
    longest: u64,
    new: u64,
) -> impl Iterator<Item = (&'p [Piece<'a>], bool)> {
    std::iter::from_fn(move || {
        let (start, mut count, mut len, mut last) = (pieces.first()?.offset, 0, 0, None::<Extent>);
        for run in runs(pieces) {
            let next = reach(run);
            // Wide limits keep irregular pieces together. Their mean decides below.
            let is_near = |last: Extent| {
                next.offset - last.end() <= NEAR.max(2 * step)
                    && (start >= new || last.len.max(next.len) <= 8 * step)
            };
            if !last.is_none_or(|last| is_near(last) && next.end() - start <= longest) {
                break;
            }
            (count, len, last) = (count + 1, len + run.len(), Some(next));
        }
        let group = pieces.split_off(..len).expect("counted above");
        let span = reach(group).len;
        let has_few_gaps = || span - total_bytes(group) <= (count * step).min(span / 8 * 3);
        Some((
            group,
            count >= FEWEST_RUNS && (span <= count * step || start >= new && has_few_gaps()),
        ))
    })
}

impl Home {
    /// Gaps are worth filling between runs that start at most this far apart: a call of its own
    /// then costs more than reading and writing that many bytes.
    pub fn widest_filled_step(&self) -> u64 {
        if self.is_placed() {
            return 0;
        }
        if self.meters.write.is_fast() {
            // A call costs as much as writing a few pages. A page cache must also read each page
            // that a piece changes in part, and does so one page at a time unless it has them already.
            let must_read = self.has_page_cache() && self.size_at_open > 0;
            return WIDEST_STEP / if must_read { 4 } else { 8 };
        }
        let figures = self.meters.write.figures();
        let call = figures.startup * Distance(1).positioning(1);
        // A server's write buffer hides start-ups from the first writes that are timed.
        let least = WIDEST_STEP / if self.meters.write.is_told() { 16 } else { 2 };
        ((call / (2.0 * figures.per_byte)) as u64).clamp(least, WIDEST_STEP)
    }

    /// Cuts the sorted `pieces` into groups, and says of each whether its gaps are worth filling.
    /// Those that are span at most `longest` bytes.
    pub fn groups_to_fill<'p, 'a>(
        &self,
        pieces: &'p [Piece<'a>],
        longest: u64,
    ) -> impl Iterator<Item = (&'p [Piece<'a>], bool)> + use<'p, 'a> {
        let new = if self.meters.write.is_fast() { u64::MAX } else { self.size_at_open };
        groups(pieces, self.widest_filled_step(), self.longest_filled(longest), new)
    }

    /// The longest span that is filled at once, if `most` is allowed.
    pub fn longest_filled(&self, most: u64) -> u64 {
        if self.meters.write.is_fast() { CACHED_SPAN.min(most) } else { most }
    }

    /// Whether the file has no byte from `offset` on. In doubt, it has.
    pub fn ends_before(&self, offset: u64) -> bool {
        // A read gets the server's answer, where a client may have cached the size.
        let read = |file: &File| file.read_at(&mut [0], offset);
        offset >= self.size_at_open
            && self.revalidate(Extent::new(offset, 1)).is_ok()
            && self.file_to_write().is_ok_and(|it| matches!(read(it), Ok(0)))
    }

    /// Returns whether it has stored `group`. If not, any of its pieces may have been. Beyond the
    /// end of the file, `pad` may spare a copy by giving the span with zeros in its gaps.
    fn fill<'a>(&self, group: &[Piece<'_>], pad: impl FnOnce() -> Option<Vec<Piece<'a>>>) -> bool {
        let span = reach(group);
        let write =
            |run: &[Piece<'_>]| self.writing_through(run, || self.write_timed(run, None, &|_| {}));
        let read_change_write = || {
            // Asking may cost a seek, and a short span is as soon read.
            let is_new = span.len >= WORTH_ASKING && self.ends_before(span.offset);
            if let Some(padded) = is_new.then(pad).flatten() {
                return write(&padded);
            }
            let mut buffer = self.gap_buffer.lock().unwrap_or_else(PoisonError::into_inner);
            if buffer.len() < span.len as usize + PAGE {
                *buffer = vec![0; span.len.next_power_of_two() as usize + PAGE];
            }
            let whole =
                Piece::new(span.offset, &mut page_aligned(&mut buffer)[..span.len as usize]);
            if is_new {
                whole.span.zero();
            } else {
                self.revalidate(span)?;
                self.read_run(&[whole])?;
            }
            group.iter().for_each(|piece| whole.part(piece.extent()).span.copy_from(piece.span));
            write(&[whole])
        };
        let Ok(file) = self.file() else { return false };
        let is_stored = self.exclusion.exclusive(file, span, read_change_write) == Some(Ok(()));
        self.stats.gaps_filled.add(if is_stored { span.len - total_bytes(group) } else { 0 });
        is_stored
    }

    /// As `write_back`, for a group whose gaps are worth filling. `pad` is as for `fill`.
    pub fn write_back_filled<'a>(
        &self,
        group: &[Piece<'_>],
        pad: impl FnOnce() -> Option<Vec<Piece<'a>>>,
    ) -> Result<(), Unstored> {
        if self.fill(group, pad) { Ok(()) } else { self.write_back(group) }
    }

    /// As `write`, for sorted `pieces` whose gaps may be filled.
    pub fn write_filled(&self, pieces: &[Piece<'_>]) -> Result<()> {
        let mut unfilled = Vec::new();
        for (group, worthwhile) in self.groups_to_fill(pieces, u64::MAX) {
            if !(worthwhile && self.fill(group, || None)) {
                unfilled.extend(group);
            }
        }
        self.excluding_fills(&unfilled, || self.write_in_order(&unfilled, &|_| {}))
    }

    /// Lets other processes fill gaps where this one has written straight home.
    pub fn allow_fills(&self) {
        self.if_open().inspect(|file| self.exclusion.end_lease(file));
    }

    /// Runs a `write` of the sorted `pieces` while nobody fills gaps there.
    pub(super) fn excluding_fills<T>(&self, pieces: &[Piece<'_>], write: impl FnOnce() -> T) -> T {
        match self.file_to_write().ok().filter(|_| !(pieces.is_empty() || self.is_placed())) {
            Some(file) => {
                self.exclusion.shared(file, reach(pieces), || self.writing_through(pieces, write))
            }
            None => write(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::span::{Span, packed};

    fn grouped(extents: impl Iterator<Item = Extent>, longest: u64) -> Vec<(usize, bool)> {
        let mut buffer = vec![0; 1 << 20];
        let pieces = packed(extents, Span::new(&mut buffer));
        groups(&pieces, 1000, longest, 1 << 30)
            .map(|(group, filled)| (group.len(), filled))
            .collect()
    }

    fn row(start: u64, step: u64, count: u64) -> impl Iterator<Item = Extent> {
        (0..count).map(move |index| Extent::new(start + index * step, 10))
    }

    #[test]
    fn only_many_runs_that_lie_close_together_are_filled() {
        assert_eq!(grouped(row(0, 900, 20), u64::MAX), [(20, true)]);
        assert_eq!(grouped(row(0, 1500, 20), u64::MAX), [(20, false)]);
        assert_eq!(grouped(row(0, 900, 7), u64::MAX), [(7, false)]);
        assert_eq!(grouped(row(0, 10, 20), u64::MAX), [(20, false)]);
    }

    #[test]
    fn long_runs_with_short_gaps_are_filled_only_where_nothing_has_to_be_read() {
        let long = |start: u64| (0..10).map(move |index| Extent::new(start + index * 4000, 3500));
        assert_eq!(grouped(long(0), u64::MAX), [(10, false)]);
        assert_eq!(grouped(long(1 << 30), u64::MAX), [(10, true)]);
    }

    #[test]
    fn a_wide_gap_or_the_longest_span_ends_a_group() {
        let two_clusters = row(0, 20, 10).chain(row(100_000, 20, 12));
        assert_eq!(grouped(two_clusters, u64::MAX), [(10, true), (12, true)]);
        let around_a_longer_run =
            row(0, 20, 10).chain([Extent::new(200, 5000)]).chain(row(5300, 20, 10));
        assert_eq!(grouped(around_a_longer_run, u64::MAX), [(21, true)]);
        assert_eq!(grouped(row(0, 100, 25), 1000), [(10, true), (10, true), (5, false)]);
    }
}
