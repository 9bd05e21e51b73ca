//! Builds the rows of a [`Tiling`](super::Tiling) from runs, repetitions and sequences, in time
//! and space that do not depend on the number of pieces.

use std::ops::Range;

use super::tiling::{Loop, Row, start_of_pass};

/// Up to this many rows, a repetition is written out. Pieces that meet are then joined.
const FEW_ROWS: u64 = 1024;
/// Bounds the rows that a few calls of MPI can ask for, to 5 GiB.
const MOST_ROWS: u64 = 1 << 27;
/// Bounds displacements and sizes, so that the sum or difference of two never overflows.
const FARTHEST: i128 = (1 << 62) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TooLarge {
    #[error("its size or a displacement is 2^62 bytes or more")]
    Bytes,
    #[error("it has over {MOST_ROWS} irregular pieces; use it in smaller parts")]
    Rows,
}

/// Pieces in the order in which data fills them.
#[derive(Clone, Debug, Default)]
pub struct Pieces {
    pub(super) rows: Vec<Row>,
    pub(super) loops: Vec<Loop>,
    size: u64,
    /// The lowest displacement and the highest end, if there is any piece.
    bounds: Option<(i64, i64)>,
}

fn within_reach(value: i128) -> Result<i64, TooLarge> {
    if value.abs() <= FARTHEST { Ok(value as i64) } else { Err(TooLarge::Bytes) }
}

impl Pieces {
    /// One piece at displacement zero.
    pub fn run(len: u32) -> Pieces {
        let mut run = Pieces { size: len.into(), ..Pieces::default() };
        if len > 0 {
            run.rows.push(Row::piece(0, len.into()));
            run.bounds = Some((0, len.into()));
        }
        run
    }

    /// Appends `count` copies of `part`, the first at `offset` and each `stride` after the last.
    pub fn append(
        &mut self,
        part: &Pieces,
        offset: i64,
        count: u64,
        stride: i64,
    ) -> Result<(), TooLarge> {
        let Some((low, high)) = part.bounds.filter(|_| count > 0) else { return Ok(()) };
        let size = within_reach(part.size as i128 * count as i128 + self.size as i128)?;
        let span = within_reach(stride as i128 * (count - 1) as i128)?;
        let low = within_reach(offset as i128 + (low + span.min(0)) as i128)?;
        let high = within_reach(offset as i128 + (high + span.max(0)) as i128)?;
        self.size = size as u64;
        self.bounds =
            Some(self.bounds.map_or((low, high), |old| (old.0.min(low), old.1.max(high))));

        if !self.loops.is_empty() {
            let (rows, loops) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.loops));
            self.write_out(&rows, &loops, 0)?;
        }
        if let ([row], []) = (&part.rows[..], &part.loops[..])
            && let Some(row) = row.repeated(count, stride)
        {
            push(&mut self.rows, row.shifted(offset));
            return Ok(());
        }
        let mut loops = part.loops.clone();
        match loops.last_mut() {
            _ if count == 1 => {}
            Some(last) if last.stride.checked_mul(last.count as i64) == Some(stride) => {
                last.count *= count;
            }
            _ => loops.push(Loop { count, stride }),
        }
        if self.rows.is_empty() && total_rows(&part.rows, &loops) > FEW_ROWS {
            self.rows = part.rows.iter().map(|row| row.shifted(offset)).collect();
            self.loops = loops;
            return Ok(());
        }
        self.write_out(&part.rows, &loops, offset)
    }

    /// The length of the only piece, if there is just one and it lies at displacement zero.
    pub fn as_run(&self) -> Option<u64> {
        match (&self.rows[..], &self.loops[..]) {
            ([Row { offset: 0, len, count: 1, .. }], []) => Some(*len),
            _ => None,
        }
    }

    /// The pieces with these displacements and lengths. For a long list, this is several times as
    /// fast as appending each.
    pub fn listed(list: impl Iterator<Item = (i64, i64)>) -> Result<Pieces, TooLarge> {
        let (mut rows, mut size, mut low, mut high) = (Vec::new(), 0i64, i64::MAX, i64::MIN);
        let mut run = 0..0;
        let mut end_run = |run: Range<i64>| {
            if !run.is_empty() {
                (low, high) = (low.min(run.start), high.max(run.end));
                within_reach(run.start.into()).and(within_reach(run.end.into()))?;
                size = within_reach((size as i128) + (run.end - run.start) as i128)?;
                extend_or_push(&mut rows, Row::piece(run.start, (run.end - run.start) as u64));
            }
            Ok(())
        };
        for (offset, len) in list {
            if len > 0 {
                if offset != run.end {
                    end_run(std::mem::replace(&mut run, offset..offset))?;
                }
                run.end = offset.checked_add(len).ok_or(TooLarge::Bytes)?;
            }
        }
        end_run(run)?;
        let bounds = (size > 0).then_some((low, high));
        Ok(Pieces { rows, loops: Vec::new(), size: size as u64, bounds })
    }

    fn write_out(&mut self, rows: &[Row], loops: &[Loop], offset: i64) -> Result<(), TooLarge> {
        if !loops.is_empty() && self.rows.len() as u64 + total_rows(rows, loops) > MOST_ROWS {
            return Err(TooLarge::Rows);
        }
        for pass in 0..loops.iter().map(|each| each.count).product() {
            let start = offset + start_of_pass(loops, 0, pass);
            rows.iter().for_each(|row| push(&mut self.rows, row.shifted(start)));
        }
        Ok(())
    }
}

/// No row is empty, so this is at most the size.
fn total_rows(rows: &[Row], loops: &[Loop]) -> u64 {
    loops.iter().fold(rows.len() as u64, |total, each| total * each.count)
}

/// Appends `row`, and joins its first piece to the one before if they meet.
pub(super) fn push(rows: &mut Vec<Row>, mut row: Row) {
    if let Some(last) = rows.pop_if(|last| last.last_offset() + last.len as i64 == row.offset) {
        rows.extend(last.with_count(last.count - 1));
        extend_or_push(rows, Row::piece(last.last_offset(), last.len + row.len));
        let Some(rest) = row.shifted(row.stride).with_count(row.count - 1) else { return };
        row = rest;
    }
    extend_or_push(rows, row);
}

fn extend_or_push(rows: &mut Vec<Row>, row: Row) {
    if let Some(last) = rows.last_mut().filter(|last| last.len == row.len) {
        let step = row.offset - last.last_offset();
        if [&*last, &row].iter().all(|each| each.count == 1 || each.stride == step) {
            (last.stride, last.count) = (step, last.count + row.count);
            return;
        }
    }
    rows.push(row);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;

    use super::*;
    use crate::extent::Extent;
    use crate::request::{Order, Strided, Tiling};

    fn repeated(part: &Pieces, count: u64, stride: i64) -> Pieces {
        let mut whole = Pieces::default();
        whole.append(part, 0, count, stride).unwrap();
        whole
    }

    fn uneven_pair() -> Pieces {
        let mut pair = Pieces::run(2);
        pair.append(&Pieces::run(4), 4, 1, 0).unwrap();
        pair
    }

    #[test]
    fn nested_repetitions_take_constant_space() {
        let plane = repeated(&repeated(&uneven_pair(), 1_000_000_000, 16), 1000, 1 << 40);
        assert_eq!((plane.rows.len(), plane.loops.len()), (2, 2));
        let tiling = Tiling::of(plane, 1 << 50);
        assert_eq!(tiling.displacement_of(6_000_000_000 + 6 * 7 + 3), (1 << 40) + 16 * 7 + 5);
    }

    #[test]
    fn what_cannot_be_held_is_refused() {
        let mut pieces = Pieces::run(1);
        assert_eq!(pieces.append(&Pieces::run(1), 0, 1 << 40, 1 << 40), Err(TooLarge::Bytes));
        assert_eq!(pieces.append(&Pieces::run(8), 0, 1 << 60, 0), Err(TooLarge::Bytes));
        assert_eq!(Pieces::listed([(1 << 62, 1)].into_iter()).err(), Some(TooLarge::Bytes));
        assert_eq!(pieces.append(&uneven_pair(), 8, 1 << 30, 16), Err(TooLarge::Rows));
    }

    fn offset_count_and_stride() -> impl Strategy<Value = (i64, u64, i64)> {
        (-9..40i64, prop_oneof![0..4u64, 20..40u64], -6..60i64)
    }

    proptest! {
        #[test]
        fn a_list_gives_the_same_bytes_as_appending_each_piece(
            list in prop::collection::vec((-3..12i64, 0..4u64), 0..30),
        ) {
            let mut appended = Pieces::default();
            for &(offset, len) in &list {
                appended.append(&Pieces::run(1), offset, len, 1).unwrap();
            }
            let listed = Pieces::listed(list.iter().map(|&(at, len)| (at, len as i64)));
            let summary = |pieces: Pieces| {
                let (bounds, size, tiling) = (pieces.bounds, pieces.size, Tiling::of(pieces, 64));
                let bytes = Vec::from_iter((0..size).map(|at| tiling.displacement_of(at)));
                (bounds, bytes, tiling.order())
            };
            prop_assert_eq!(summary(listed.unwrap()), summary(appended));
        }

        #[test]
        fn rows_and_loops_match_a_list_of_every_byte(
            levels in prop::collection::vec(
                prop::collection::vec(offset_count_and_stride(), 1..3),
                1..4,
            ),
            skip in 0..5000usize,
        ) {
            let (mut pieces, mut bytes) = (uneven_pair(), vec![0, 1, 4, 5, 6, 7]);
            for blocks in levels {
                let (part, listed) = (std::mem::take(&mut pieces), std::mem::take(&mut bytes));
                for (offset, count, stride) in blocks {
                    pieces.append(&part, offset, count, stride).unwrap();
                    for start in (0..count as i64).map(|copy| offset + copy * stride) {
                        bytes.extend(listed.iter().map(|byte| start + byte));
                    }
                }
            }
            prop_assume!(!bytes.is_empty());
            let (origin, period, skip) = (1 << 20, 77, skip % bytes.len());
            let tiling = Arc::new(Tiling::of(pieces, period));
            let ascending = bytes.is_sorted_by(|a, b| a < b);
            prop_assert_eq!(tiling.order() == Order::Ascending, ascending);

            let tiles = [origin, origin + period];
            let expected = tiles.iter().flat_map(|tile| bytes.iter().map(move |at| tile + at));
            let strided = Strided::tiled(&tiling, origin as u64, skip as u64, bytes.len() as u64);
            let walked = strided.cursor().flat_map(Extent::range).map(|at| at as i64);
            prop_assert!(walked.eq(expected.skip(skip).take(bytes.len())));
        }
    }
}
