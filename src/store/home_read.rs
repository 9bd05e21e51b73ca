//! Reads pieces of the home file in as few calls as pay, across the gaps between them.

use super::backend::{Moved, PlainFile};
use super::figures::Distance;
use super::long_read::{self, LONGEST_REQUEST, PAGE, page_aligned};
use super::{Home, io_pool};
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::span::{Piece, Span, reach, runs};

/// The most that is read at once for the sake of pieces with gaps between them.
const SIEVE: u64 = 2 << 20;
/// Pieces of this size are read straight into their places, gaps or not.
const SHORTEST_SCATTERED: u64 = 4 << 10;
/// Reads that lie far apart are likely to be on different disks, which can position at the same time.
const MOST_AT_ONCE: usize = 8;

fn is_coarse(piece: &Piece<'_>) -> bool {
    piece.bytes() >= SHORTEST_SCATTERED
}

/// One read of the home file.
pub struct Fetched<'p, 'a> {
    pub pieces: &'p [Piece<'a>],
    /// The part of their reach that the file had.
    present: Extent,
    pub distance: Distance,
}

impl<'a> Fetched<'_, 'a> {
    /// The pieces, without the zeros that stand in for bytes past the end of the file.
    pub fn existing(&self) -> impl Iterator<Item = Piece<'a>> {
        self.pieces.iter().filter_map(|piece| {
            let part = piece.extent().intersect(self.present);
            (!part.is_empty()).then(|| piece.part(part))
        })
    }
}

impl Home {
    /// The widest gap that is cheaper to read through than to skip.
    pub fn bridge(&self) -> u64 {
        // A page cache that sees scattered reads stops reading ahead.
        if self.meters.read.is_fast() && !self.has_page_cache() { 4 << 10 } else { 64 << 10 }
    }

    /// Takes the pieces that one read should fill off the front of `pieces`.
    fn next_group<'p, 'a>(&self, pieces: &mut &'p [Piece<'a>]) -> Option<&'p [Piece<'a>]> {
        let (run, bridge) = (runs(pieces).next()?, self.bridge());
        let is_scattered = run.iter().all(is_coarse);
        let joins = |pair: &&[Piece<'_>]| {
            let fits = if is_scattered {
                is_coarse(&pair[1])
            } else {
                pair[1].end() - run[0].offset <= SIEVE
            };
            fits && Distance::between(pair[0].end(), pair[1].offset).0 <= bridge
        };
        let more = pieces[run.len() - 1..].windows(2).take_while(joins).count();
        pieces.split_off(..run.len() + more)
    }

    fn read_group<'p, 'a>(&self, group: &'p [Piece<'a>]) -> Result<Fetched<'p, 'a>> {
        let span = reach(group).len;
        // The kernel is slow to fill a great many tiny buffers.
        let is_tiny = group.len() > 16 && span < 512 * group.len() as u64 && span <= SIEVE;
        let (present, distance) = match runs(group).nth(1) {
            None if !is_tiny => self.read_run(group),
            _ if group.iter().all(is_coarse) => self.scatter(group),
            _ => self.sieve(group),
        }?;
        Ok(Fetched { pieces: group, present, distance })
    }

    /// Fills `pieces`, with zeros past the end of the file, and reports each read made.
    pub fn read<'a>(
        &self,
        mut pieces: &[Piece<'a>],
        mut report: impl FnMut(Fetched<'_, 'a>),
    ) -> Result<()> {
        if self.is_written_back && !pieces.is_empty() {
            let start = pieces.iter().map(|piece| piece.offset).fold(u64::MAX, u64::min);
            let end = pieces.iter().map(|piece| piece.end()).fold(0, u64::max);
            self.revalidate(Extent::between(start, end))?;
        }
        let at_once = if self.meters.read.is_fast() { 1 } else { MOST_AT_ONCE };
        while let Some(first) = self.next_group(&mut pieces) {
            let others: Vec<_> =
                std::iter::from_fn(|| self.next_group(&mut pieces)).take(at_once - 1).collect();
            if others.is_empty() {
                report(self.read_group(first)?);
                continue;
            }
            let outcomes: Vec<_> = io_pool::scope(|scope| {
                let start = |group| scope.start(move || self.read_group(group));
                let tasks: Vec<_> = others.into_iter().map(start).collect();
                [self.read_group(first)]
                    .into_iter()
                    .chain(tasks.into_iter().map(io_pool::Task::finish))
                    .collect()
            });
            outcomes.into_iter().try_for_each(|outcome| outcome.map(&mut report))?;
        }
        Ok(())
    }

    pub(super) fn read_run(&self, run: &[Piece<'_>]) -> Result<(Extent, Distance)> {
        let wanted = reach(run);
        let dispatch = self.dispatch(Operation::Read, wanted.len);
        // A page cache reads ahead by itself, as does a caching client, and
        // a placed file reads all its parts at once.
        let is_cut = wanted.len > LONGEST_REQUEST
            && !(self.meters.read.is_fast()
                || self.has_page_cache()
                || self.is_written_back
                || self.is_placed());
        let read = || match is_cut {
            true => long_read::read(&PlainFile { file: self.file()?, path: self.path() }, run),
            false => self.with_backend(Home::file, |backend| backend.read(run, dispatch)),
        };
        let (moved, distance) = self.meters.read.time(wanted, None, read);
        let Moved { end, on_flash } = moved?;
        let present = Extent::between(wanted.offset, end.min(wanted.end()));
        self.count(Operation::Read, present.len, on_flash.min(present.len), [present]);
        Ok((present, distance))
    }

    /// Reads `group` in one go, and has its gaps land in a spare buffer.
    fn scatter(&self, group: &[Piece<'_>]) -> Result<(Extent, Distance)> {
        // Not `bridge`, which may have narrowed since the group was formed.
        let widest = group.windows(2).map(|pair| pair[1].offset - pair[0].end()).max();
        let mut buffer = vec![0; widest.unwrap_or(0) as usize + PAGE];
        let spare = Span::new(page_aligned(&mut buffer));
        let (mut run, mut end) = (Vec::with_capacity(2 * group.len()), group[0].offset);
        for &piece in group {
            let gap = Piece { offset: end, span: spare.slice(0, (piece.offset - end) as usize) };
            run.extend([gap, piece].into_iter().filter(|it| it.bytes() > 0));
            end = piece.end();
        }
        self.read_run(&run)
    }

    fn sieve(&self, group: &[Piece<'_>]) -> Result<(Extent, Distance)> {
        let mut buffer = vec![0; reach(group).len as usize];
        let whole = Piece::new(group[0].offset, &mut buffer);
        let outcome = self.read_run(&[whole])?;
        for piece in group {
            piece.span.copy_from(whole.part(piece.extent()).span);
        }
        Ok(outcome)
    }
}
