//! The segment buffer's list: the segments that a node's ranks have lately asked for, least
//! recently used first. A segment's time in the list is a *stay*, and its locality is measured
//! over that. One that is not loaded is a *ghost*: it has a place here, and no data.

use bytemuck::{Pod, Zeroable};

use super::policy::{Directory, List};
use crate::comm::{Arena, Table};
use crate::error::Result;
use crate::extent::{BlockId, Extent};
use crate::route::Locality;

const MOST_STAYS: usize = 512;
/// A segment is measured in this many parts.
const PARTS: u64 = 1024;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Stay {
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

/// What is known of a segment during one stay.
#[derive(Clone, Copy)]
pub enum Mark {
    /// Its head is on flash, or on its way there.
    Lifted,
    Loaded,
    /// A stream is reading it, and has its own read-ahead.
    Streamed,
    Strong,
}

impl Stay {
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

pub struct Stays {
    /// Keyed by segment number.
    list: Directory,
    stays: Table<Stay>,
}

impl Stays {
    pub fn new(arena: &mut Arena) -> Result<Stays> {
        let list = Directory::new(arena, MOST_STAYS)?;
        Ok(Stays { list, stays: arena.table(Directory::nodes_for(MOST_STAYS))? })
    }

    /// Makes `segment` the most recently used. Returns its stay, and whether that begins now.
    pub fn visit(&mut self, segment: u64) -> (&mut Stay, bool) {
        let found = self.list.cached(BlockId(segment));
        let node = found.unwrap_or_else(|| self.list.add(BlockId(segment), List::Recent));
        self.list.renew(node, List::Recent);
        if found.is_none() {
            self.stays[node] = Stay::zeroed();
        }
        (&mut self.stays[node], found.is_none())
    }

    /// Ends the oldest stay, if there are more than `room`.
    pub fn end_beyond(&mut self, room: usize) -> Option<(u64, Stay)> {
        let crowded = self.list.cached_count() > room.min(MOST_STAYS);
        let node = self.list.oldest(List::Recent).filter(|_| crowded)?;
        Some((self.list.delete(node).0, self.stays[node]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const K: u64 = 1 << 10;

    #[test]
    fn locality_counts_each_byte_once() {
        let mut stay = Stay::zeroed();
        for offset in [0, 8, 8, 0, 4096] {
            stay.touch(Extent::new(offset * K, 8 * K), 8 * K, 8192 * K, 1024 * K);
        }
        assert_eq!(stay.locality(), Locality { requests: 3, bytes: 24 * K, requested: 24 * K });
        assert_eq!((stay.in_body, stay.run), (8 * K, 16 * K));
    }

    #[test]
    fn least_recently_used_stay_ends_and_the_next_starts_afresh() {
        let mut stays = Stays::new(&mut Arena::create().unwrap()).unwrap();
        for segment in [1, 2, 1, 3] {
            stays.visit(segment).0.mark_if(Mark::Loaded, true);
        }
        assert_eq!(stays.end_beyond(2).map(|(segment, _)| segment), Some(2));
        assert!(stays.end_beyond(2).is_none());
        let (stay, new) = stays.visit(2);
        assert!(new && !stay.is(Mark::Loaded));
    }
}
