//! The segment buffer's list: the segments that a node's ranks have lately asked for, least
//! recently used first. A segment's locality is measured for as long as it is in the
//! list. One that is not loaded is a *ghost*: it has a place here, and no data.

use bytemuck::{Pod, Zeroable};

use super::policy::{Directory, List};
use crate::error::Result;
use crate::extent::{BlockId, Extent};
use crate::route::Locality;
use crate::shm::{Arena, Table};

const MOST_SEGMENTS: usize = 512;
/// A segment is measured in this many parts.
const PARTS: u64 = 1024;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SegmentStats {
    /// One bit for each part that was asked for.
    parts: [u64; PARTS as usize / 64],
    requests: u64,
    bytes: u64,
    requested: u64,
    /// Of `bytes`, those that lie past the head.
    pub in_body: u64,
    /// Where an unbroken run of requests from the segment's start has got to.
    pub run: u64,
    marks: u64,
}

/// What is known of a segment since it was last put on the list.
#[derive(Clone, Copy)]
pub enum Mark {
    /// Its head is on flash, or on its way there.
    Lifted,
    Loaded,
    /// A stream is reading it, and has its own read-ahead.
    Streamed,
    Strong,
}

impl SegmentStats {
    pub fn is(&self, mark: Mark) -> bool {
        self.marks & 1 << mark as u8 != 0
    }

    /// Sets `mark` if `condition` holds, and returns whether that is news.
    pub fn mark_if(&mut self, mark: Mark, condition: bool) -> bool {
        let new = condition && !self.is(mark);
        self.marks |= u64::from(new) << mark as u8;
        new
    }

    pub fn locality(&self) -> Locality {
        Locality { requests: self.requests, bytes: self.bytes, requested: self.requested }
    }

    /// Counts `part` of a segment of `size` bytes, which a request of `len` bytes asks for. What
    /// was asked for before would have been a hit anyway, and counts for nothing.
    pub fn touch(&mut self, part: Extent, len: u64, size: u64, head: u64) {
        let unit = size.div_ceil(PARTS);
        let bits = (part.offset / unit) as usize..part.end().div_ceil(unit) as usize;
        let new = u64::from(crate::bitmap::set(&mut self.parts, bits)) * unit;
        if new > 0 {
            self.requests += 1;
            self.bytes += new.min(part.len);
            self.requested += len;
            self.in_body += Extent::between(head, size).intersect(part).len.min(new);
        }
        if part.offset == self.run {
            self.run = part.end();
        }
    }
}

pub struct SegmentList {
    /// Keyed by segment number.
    list: Directory,
    segments: Table<SegmentStats>,
}

impl SegmentList {
    pub fn new(arena: &mut Arena) -> Result<SegmentList> {
        let list = Directory::new(arena, MOST_SEGMENTS)?;
        Ok(SegmentList { list, segments: arena.table(Directory::nodes_for(MOST_SEGMENTS))? })
    }

    /// Makes `segment` the most recently used. Returns its figures, and whether it is new here.
    pub fn visit(&mut self, segment: u64) -> (&mut SegmentStats, bool) {
        let found = self.list.cached(BlockId(segment));
        let node = found.unwrap_or_else(|| self.list.add(BlockId(segment), List::Recent));
        self.list.renew(node, List::Recent);
        if found.is_none() {
            self.segments[node] = SegmentStats::zeroed();
        }
        (&mut self.segments[node], found.is_none())
    }

    /// Removes the oldest segment, if there are more than `room`.
    pub fn end_beyond(&mut self, room: usize) -> Option<(u64, SegmentStats)> {
        let crowded = self.list.cached_count() > room.min(MOST_SEGMENTS);
        let node = self.list.oldest(List::Recent).filter(|_| crowded)?;
        Some((self.list.delete(node).0, self.segments[node]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const K: u64 = 1 << 10;

    #[test]
    fn locality_counts_each_byte_once() {
        let mut stats = SegmentStats::zeroed();
        for offset in [0, 8, 8, 0, 4096] {
            stats.touch(Extent::new(offset * K, 8 * K), 8 * K, 8192 * K, 1024 * K);
        }
        assert_eq!(stats.locality(), Locality { requests: 3, bytes: 24 * K, requested: 24 * K });
        assert_eq!((stats.in_body, stats.run), (8 * K, 16 * K));
    }

    #[test]
    fn least_recently_used_segment_leaves_and_comes_back_afresh() {
        let mut segments = SegmentList::new(&mut Arena::create().unwrap()).unwrap();
        for segment in [1, 2, 1, 3] {
            segments.visit(segment).0.mark_if(Mark::Loaded, true);
        }
        assert_eq!(segments.end_beyond(2).map(|(segment, _)| segment), Some(2));
        assert!(segments.end_beyond(2).is_none());
        let (stats, new) = segments.visit(2);
        assert!(new && !stats.is(Mark::Loaded));
    }
}
