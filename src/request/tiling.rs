//! A datatype, compiled once for all the calls that use it.

use std::fmt;
use std::hash::{Hash, Hasher};

use xxhash_rust::xxh3::Xxh3;

/// `count` pieces of `len` bytes, each `stride` after the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Row {
    pub offset: i64,
    pub len: u64,
    pub stride: i64,
    pub count: u64,
    /// The tile's data bytes before this row.
    pub before: u64,
}

/// The pieces of one tile, which repeats every `period` bytes. Evenly spaced pieces share a
/// row, so a vector takes constant space.
#[derive(Debug, PartialEq, Eq)]
pub struct Tiling {
    pub(super) rows: Vec<Row>,
    /// Data bytes in one tile.
    pub(super) size: u64,
    pub(super) period: i64,
    pub(super) pieces: u64,
    dimensions: u64,
    /// Equal for equal tilings, in any process.
    pub(super) fingerprint: u64,
}

/// The period, then each row as `offset,len,stride,count`.
impl fmt::Display for Tiling {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.period)?;
        self.rows.iter().try_for_each(|Row { offset, len, stride, count, .. }| {
            write!(out, " {offset},{len},{stride},{count}")
        })
    }
}

impl Tiling {
    /// `pieces` are displacements and lengths, in the order in which data fills them.
    pub fn new(pieces: impl IntoIterator<Item = (i64, u64)>, period: i64) -> Tiling {
        let mut tiling =
            Tiling { rows: Vec::new(), size: 0, period, pieces: 0, dimensions: 0, fingerprint: 0 };
        let mut pieces = pieces.into_iter().filter(|&(_, len)| len > 0).peekable();
        while let Some((offset, mut len)) = pieces.next() {
            while let Some((_, more)) = pieces.next_if(|&(next, _)| next == offset + len as i64) {
                len += more;
            }
            tiling.push(offset, len);
        }
        tiling.finished()
    }

    /// The tiling that is displayed as `period` and `rows` of offset, length, stride and count.
    /// `None` if a row is empty, or if a displacement or the size overflows.
    pub fn from_rows(rows: &[(i64, u64, i64, u64)], period: i64) -> Option<Tiling> {
        let mut tiling =
            Tiling { rows: Vec::new(), size: 0, period, pieces: 0, dimensions: 0, fingerprint: 0 };
        for &(offset, len, stride, count) in rows {
            let bytes = i64::try_from(len.checked_mul(count)?).ok().filter(|&bytes| bytes > 0)?;
            let last = offset.checked_add(stride.checked_mul(count as i64 - 1)?)?;
            offset.max(last).checked_add(len as i64)?;
            offset.checked_sub(tiling.rows.last().map_or(0, |before| before.offset))?;
            tiling.rows.push(Row { offset, len, stride, count, before: tiling.size });
            tiling.size = bytes.checked_add(tiling.size as i64)? as u64;
            tiling.pieces += count;
        }
        Some(tiling.finished())
    }

    fn finished(mut self) -> Tiling {
        let mut hasher = Xxh3::new();
        (&self.rows, self.period).hash(&mut hasher);
        self.dimensions = self.count_dimensions();
        self.fingerprint = hasher.finish();
        self
    }

    fn push(&mut self, offset: i64, len: u64) {
        match self.rows.last_mut() {
            Some(row) if row.len == len && row.count == 1 => {
                (row.stride, row.count) = (offset - row.offset, 2);
            }
            Some(row) if row.len == len && offset == row.offset + row.stride * row.count as i64 => {
                row.count += 1;
            }
            _ => self.rows.push(Row { offset, len, stride: 0, count: 1, before: self.size }),
        }
        self.size += len;
        self.pieces += 1;
    }

    /// Data bytes in one tile.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// How many nested loops would walk one tile: 1 for a single piece, 2 for a vector, 3 for a
    /// vector of vectors. Anything less regular counts as 4.
    pub fn dimensions(&self) -> u64 {
        self.dimensions
    }

    fn count_dimensions(&self) -> u64 {
        let shape = |row: &Row| (row.len, row.stride, row.count);
        let even = |rows: &[Row]| {
            rows[1].offset - rows[0].offset == self.rows[1].offset - self.rows[0].offset
                && shape(&rows[0]) == shape(&rows[1])
        };
        match self.rows.len() {
            0 | 1 => self.pieces.min(2),
            _ if self.rows.windows(2).all(even) => 3,
            _ => 4,
        }
    }

    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    /// Whether tiles follow each other with no gap.
    pub fn is_dense(&self) -> bool {
        self.pieces == 1 && self.size as i64 == self.period
    }

    /// The row, the piece in that row and the byte in that piece of data byte `position`.
    pub(super) fn locate(&self, position: u64) -> (usize, u64, u64) {
        let within = position % self.size;
        let index = self.rows.partition_point(|row| row.before <= within) - 1;
        let row = &self.rows[index];
        (index, (within - row.before) / row.len, (within - row.before) % row.len)
    }

    /// The displacement of data byte `position`. The tiling must hold data.
    pub fn displacement_of(&self, position: u64) -> i64 {
        let (index, piece, byte) = self.locate(position);
        let row = &self.rows[index];
        let tile = ((position / self.size) as i64).wrapping_mul(self.period);
        tile.wrapping_add(row.offset + piece as i64 * row.stride + byte as i64)
    }

    /// The number of data bytes before `displacement`, for a tiling in ascending order.
    pub fn position_of(&self, displacement: i64) -> u64 {
        let Some(first) = self.rows.first().filter(|row| row.offset < displacement) else {
            return 0;
        };
        let tiles = if self.period > 0 { (displacement - first.offset) / self.period } else { 0 };
        let within = displacement - tiles * self.period;
        let row = &self.rows[self.rows.partition_point(|row| row.offset <= within) - 1];
        let distance = (within - row.offset) as u64;
        let stride = row.stride.max(1) as u64;
        let piece = (distance / stride).min(row.count - 1);
        let byte = (distance - piece * stride).min(row.len);
        tiles as u64 * self.size + row.before + piece * row.len + byte
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn displayed_rows_give_the_same_tiling_again() {
        let tiling = Tiling::new([(4, 8), (20, 8), (36, 8), (50, 3)], 64);
        assert_eq!(tiling.to_string(), "64 4,8,16,3 50,3,0,1");
        assert_eq!(Tiling::from_rows(&[(4, 8, 16, 3), (50, 3, 0, 1)], 64), Some(tiling));
    }

    #[test]
    fn empty_or_overflowing_rows_give_no_tiling() {
        for row in [(0, 0, 8, 1), (0, 8, 8, 0), (0, 1 << 40, 0, 1 << 40), (1, 1, i64::MAX, 2)] {
            assert_eq!(Tiling::from_rows(&[row], 64), None, "{row:?}");
        }
        assert_eq!(Tiling::from_rows(&[(i64::MIN, 1, 0, 1), (8, 1, 0, 1)], 64), None);
    }
}
