//! Places in a file: extents, blocks and stripes.

use std::fmt;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// A run of bytes in a file.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Pod,
    Zeroable,
    Serialize,
    Deserialize,
)]
#[repr(C)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
}

impl From<Range<u64>> for Extent {
    fn from(range: Range<u64>) -> Extent {
        Extent::between(range.start, range.end)
    }
}

impl Extent {
    /// No file is larger: offsets are signed in MPI and in POSIX.
    pub const LIMIT: u64 = i64::MAX as u64;
    /// Requests end before this. The offsets beyond are for locks that carry news.
    pub const USABLE: u64 = Extent::LIMIT - (1 << 40);
    pub const ALL: Extent = Extent::new(0, Extent::LIMIT);

    pub const fn new(offset: u64, len: u64) -> Extent {
        Extent { offset, len }
    }

    /// From `start` up to `end`; empty if `end` is not beyond it.
    pub const fn between(start: u64, end: u64) -> Extent {
        Extent::new(start, end.saturating_sub(start))
    }

    pub const fn end(self) -> u64 {
        self.offset + self.len
    }

    pub const fn is_empty(self) -> bool {
        self.len == 0
    }

    pub fn intersect(self, other: Extent) -> Extent {
        Extent::between(self.offset.max(other.offset), self.end().min(other.end()))
    }

    pub fn range(self) -> Range<u64> {
        self.offset..self.end()
    }

    /// Appends `self` to `list`, joining it to the last extent if the two touch.
    pub fn append_to(self, list: &mut Vec<Extent>) {
        match list.last_mut() {
            Some(last) if last.end() == self.offset => last.len += self.len,
            _ => list.push(self),
        }
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "bytes {}..{}", self.offset, self.end())
    }
}

/// Whether a request reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Read,
    Write,
}

/// A process's number in the job or, where the name says so, on its node.
pub type Rank = usize;

/// A block's number in its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct BlockId(pub u64);

/// The unit in which memory is cached and staged: a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSize {
    shift: u32,
}

impl BlockSize {
    pub const DEFAULT: BlockSize = BlockSize { shift: 13 };

    /// `None` unless `bytes` is a power of two from 4 KiB to 1 MiB.
    pub fn new(bytes: u64) -> Option<BlockSize> {
        let shift = bytes.trailing_zeros();
        (bytes.is_power_of_two() && (12..=20).contains(&shift)).then_some(BlockSize { shift })
    }

    pub const fn bytes(self) -> u64 {
        1 << self.shift
    }

    pub const fn of(self, offset: u64) -> BlockId {
        BlockId(offset >> self.shift)
    }

    /// How far `offset` lies into its block.
    pub const fn within(self, offset: u64) -> usize {
        (offset & (self.bytes() - 1)) as usize
    }

    pub const fn extent(self, block: BlockId) -> Extent {
        Extent::new(block.0 << self.shift, self.bytes())
    }

    /// How many whole blocks fit in `bytes`.
    pub const fn count(self, bytes: u64) -> usize {
        (bytes >> self.shift) as usize
    }

    /// The blocks that `extent` touches.
    pub fn covering(self, extent: Extent) -> impl Iterator<Item = BlockId> + use<> {
        let first = self.of(extent.offset).0;
        let end = if extent.is_empty() { first } else { self.of(extent.end() - 1).0 + 1 };
        (first..end).map(BlockId)
    }
}

/// Stripes dealt round-robin over servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Striping {
    pub servers: u64,
    pub stripe: u64,
}

impl Striping {
    pub fn server_of(self, offset: u64) -> u64 {
        offset / self.stripe % self.servers
    }

    /// Where the byte at `offset` lies on its server.
    pub fn offset_on_server(self, offset: u64) -> u64 {
        offset / self.stripe / self.servers * self.stripe + offset % self.stripe
    }

    /// The bytes from `offset` to the end of its stripe.
    pub fn rest_of_stripe(self, offset: u64) -> u64 {
        self.stripe - offset % self.stripe
    }

    /// How many of the bytes before `offset` lie on `server`.
    pub fn share_before(self, server: u64, offset: u64) -> u64 {
        let round = self.stripe * self.servers;
        let partial = (offset % round).saturating_sub(server * self.stripe).min(self.stripe);
        offset / round * self.stripe + partial
    }

    /// The number of servers that `extent` touches: the papers' `m`.
    pub fn servers_touched(self, extent: Extent) -> u64 {
        if extent.is_empty() {
            return 0;
        }
        let stripes = (extent.end() - 1) / self.stripe - extent.offset / self.stripe + 1;
        stripes.min(self.servers)
    }

    /// The most bytes of `extent` that lie on one server: the papers' `s`.
    pub fn largest_share(self, extent: Extent) -> u64 {
        // Only the first and last stripes can be partial, so a server after the second
        // never holds more than the second.
        let first = self.server_of(extent.offset);
        [first, (first + 1) % self.servers]
            .map(|server| {
                self.share_before(server, extent.end()) - self.share_before(server, extent.offset)
            })
            .into_iter()
            .fold(0, u64::max)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn request_ending_on_a_boundary_leaves_the_next_server_alone() {
        let striping = Striping { servers: 8, stripe: 64 };
        assert_eq!(striping.servers_touched(Extent::new(64, 128)), 2);
        assert_eq!(striping.servers_touched(Extent::new(64, 129)), 3);
    }

    proptest! {
        #[test]
        fn closed_forms_match_a_count_of_every_byte(
            servers in 1..7u64, stripe in 1..9u64, offset in 0..120u64, len in 0..200u64,
        ) {
            let striping = Striping { servers, stripe };
            let extent = Extent::new(offset, len);
            let mut shares = vec![0; servers as usize];
            for byte in extent.range() {
                shares[(byte / stripe % servers) as usize] += 1;
            }
            let touched = shares.iter().filter(|&&share| share > 0).count() as u64;
            prop_assert_eq!(striping.servers_touched(extent), touched);
            prop_assert_eq!(striping.largest_share(extent), *shares.iter().max().unwrap());
        }
    }
}
