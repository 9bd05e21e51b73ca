//! A view: which bytes of the file a rank sees. A *position* counts the bytes of that data, and an
//! *offset* its etypes.

use std::sync::Arc;

use crate::error::{Error, Kind, Result};
use crate::extent::Extent;
use crate::request::{Order, Strided, Tiling};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Representation {
    Native,
    External32,
}

pub struct View {
    pub(super) representation: Representation,
    displacement: u64,
    /// In the file. Never zero.
    etype_size: u64,
    filetype: Arc<Tiling>,
    /// Every position below this has a place that does not overflow.
    limit: u64,
}

fn check(role: &str, tiling: &Tiling, writable: bool) -> Result<()> {
    let problem = match tiling.order() {
        Order::Descending => "must be in a monotonically nondecreasing order",
        Order::Overlapping if writable => "must not overlap in a file that is open for writing",
        _ if tiling.size() > 0 && tiling.displacement_of(0) < 0 => "must be non-negative",
        _ => return Ok(()),
    };
    Err(Error::new(Kind::Io, format!("the displacements of the {role} {problem}")))
}

impl View {
    /// The view that a file is opened with.
    pub fn of_bytes() -> View {
        let byte = Arc::new(Tiling::new([(0, 1)], 1));
        View::new(0, &byte, byte.clone(), Representation::Native, true).expect("bytes make a view")
    }

    pub fn new(
        displacement: u64,
        etype: &Tiling,
        filetype: Arc<Tiling>,
        representation: Representation,
        writable: bool,
    ) -> Result<View> {
        check("etype", etype, writable)?;
        check("filetype", &filetype, writable)?;
        // The tiles that start within 2^63 bytes of the file's start, on either side.
        let room = (i64::MAX as u64).saturating_sub(displacement);
        let tiles = room / filetype.period().unsigned_abs().max(1) + 1;
        let limit = tiles.saturating_mul(filetype.size().max(1)).min(i64::MAX as u64);
        Ok(View { representation, displacement, etype_size: etype.size().max(1), filetype, limit })
    }

    #[inline]
    pub(super) fn position_at(&self, offset: u64) -> u64 {
        offset.saturating_mul(self.etype_size)
    }

    pub(super) fn offset_at(&self, position: u64) -> u64 {
        position / self.etype_size
    }

    #[inline]
    pub(super) fn holds_whole_etypes(&self, len: u64) -> bool {
        self.etype_size == 1 || len.is_multiple_of(self.etype_size)
    }

    /// Empty if the filetype holds no data, and `None` if no file reaches so far.
    #[inline]
    pub(super) fn place(&self, position: u64, len: u64) -> Option<Strided> {
        if len == 0 || self.filetype.size() == 0 {
            return Some(Strided::contiguous(Extent::default()));
        }
        (position.saturating_add(len) <= self.limit)
            .then(|| Strided::tiled(&self.filetype, self.displacement, position, len))
    }

    /// Where the etype at `offset` starts in the file, or `i64::MAX` if no file reaches so far.
    pub fn byte_offset(&self, offset: u64) -> i64 {
        match self.place(self.position_at(offset), 1) {
            Some(place) if place.is_empty() => self.displacement as i64,
            Some(place) => place.parts().1.try_into().unwrap_or(i64::MAX),
            None => i64::MAX,
        }
    }

    /// The offset of the first etype that has no byte in a file of `size` bytes.
    pub fn end_offset(&self, size: u64) -> u64 {
        let len = if self.filetype.period() > 0 { self.limit } else { self.filetype.size() };
        let all = Strided::tiled(&self.filetype, self.displacement, 0, len);
        all.len_before(size).div_ceil(self.etype_size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn view(pieces: &[(i64, u64)], period: i64, writable: bool) -> Result<View> {
        let filetype = Arc::new(Tiling::new(pieces.iter().copied(), period));
        View::new(100, &Tiling::new([(0, 4)], 4), filetype, Representation::Native, writable)
    }

    #[test]
    fn end_is_the_first_etype_that_the_file_lacks() {
        let comb = view(&[(4, 8)], 16, true).unwrap();
        let ends = [0, 104, 105, 112, 120, 121].map(|size| comb.end_offset(size));
        assert_eq!(ends, [0, 0, 1, 2, 2, 3]);
        assert_eq!([0, 1, 2].map(|offset| comb.byte_offset(offset)), [104, 108, 120]);
        assert_eq!(view(&[], 0, true).unwrap().end_offset(500), 0);
    }

    #[test]
    fn offset_that_would_wrap_around_has_no_place() {
        let sparse = view(&[(0, 4)], 1 << 40, true).unwrap();
        assert_eq!(sparse.place(sparse.position_at(1 << 24), 4), None);
    }

    #[test]
    fn filetype_that_the_standard_forbids_is_refused_with_the_rule() {
        let problem =
            |pieces, writable| view(pieces, 64, writable).err().map(|error| error.message);
        assert!(problem(&[(8, 4), (0, 4)], false).unwrap().contains("nondecreasing"));
        assert!(problem(&[(-4, 8)], false).unwrap().contains("non-negative"));
        assert!(problem(&[(0, 8), (4, 8)], true).unwrap().contains("overlap"));
        assert_eq!(problem(&[(0, 8), (4, 8)], false), None);
    }
}
