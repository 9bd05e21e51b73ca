//! How the file is cut into domains, and which node is the directory of each. Pure.
//!
//! Domains end at the boundaries of the file's stripes or, if it is placed, of its rounds and
//! regions. They are dealt in groups, in turn, to the nodes that hold an aggregator.

use crate::comm::NodeId;
use crate::extent::Extent;
use crate::span::Piece;
use crate::store::Grain;

/// Small enough that ranks' shares of a file seldom meet in one, and large enough that asking for
/// it takes less time than filling it.
const DOMAIN: u64 = 1 << 20;

pub type DomainId = u64;

/// A request's pieces in one domain.
pub struct Share<'a> {
    pub domain: DomainId,
    pub pieces: Vec<Piece<'a>>,
}

/// The grain at `offset`, and where it ends.
pub fn grain_at(grains: &[Grain], offset: u64) -> (usize, u64) {
    let next = grains.partition_point(|grain| grain.start <= offset);
    (next - 1, grains.get(next).map_or(u64::MAX, |grain| grain.start))
}

pub struct Partition {
    /// Each with the size of its domains as the unit.
    grains: Vec<Grain>,
    /// The number of each grain's first domain.
    firsts: Vec<u64>,
    domains_in_group: u64,
    aggregators: Vec<NodeId>,
    nodes: usize,
}

impl Partition {
    /// No group of domains is larger than `group`.
    pub fn new(grains: &[Grain], group: u64, aggregators: Vec<NodeId>, nodes: usize) -> Partition {
        let size = grains[0].unit.max(DOMAIN).min(group);
        let widened = |&Grain { start, unit }: &Grain| Grain {
            start,
            unit: if unit <= size { size - size % unit } else { size },
        };
        let (grains, mut firsts) = (grains.iter().map(widened).collect::<Vec<_>>(), vec![0]);
        for (index, pair) in grains.windows(2).enumerate() {
            firsts.push(firsts[index] + (pair[1].start - pair[0].start).div_ceil(pair[0].unit));
        }
        Partition { grains, firsts, domains_in_group: group / size, aggregators, nodes }
    }

    pub fn nodes(&self) -> usize {
        self.nodes
    }

    pub fn aggregators(&self) -> usize {
        self.aggregators.len()
    }

    pub fn directory(&self, domain: DomainId) -> NodeId {
        self.aggregators[(domain / self.domains_in_group) as usize % self.aggregators.len()]
    }

    /// Where a stretch from `offset` on ends that has one group for each aggregator.
    pub fn end_of_round(&self, offset: u64) -> u64 {
        let group = self.at(offset) / self.domains_in_group;
        self.start_of((group + self.aggregators.len() as u64) * self.domains_in_group)
    }

    /// `extent`, and the rest of the last group that it touches.
    pub fn to_end_of_group(&self, extent: Extent) -> Extent {
        let group = self.at(extent.end() - 1) / self.domains_in_group;
        Extent::between(extent.offset, self.start_of((group + 1) * self.domains_in_group))
    }

    /// The number of the domain that holds `offset`.
    pub fn at(&self, offset: u64) -> u64 {
        let (index, _) = grain_at(&self.grains, offset);
        self.firsts[index] + (offset - self.grains[index].start) / self.grains[index].unit
    }

    fn start_of(&self, number: u64) -> u64 {
        let index = self.firsts.partition_point(|&first| first <= number) - 1;
        self.grains[index].start + (number - self.firsts[index]) * self.grains[index].unit
    }

    pub fn extent(&self, domain: DomainId) -> Extent {
        Extent::between(self.start_of(domain), self.start_of(domain + 1))
    }

    /// The domain that holds `offset`.
    pub fn around(&self, offset: u64) -> Extent {
        self.extent(self.at(offset))
    }

    /// The domains that `extents` touch, in order.
    pub fn covering(&self, extents: &[Extent]) -> Vec<DomainId> {
        let (mut domains, mut last) = (Vec::new(), Extent::default());
        for &extent in extents.iter().filter(|extent| !extent.is_empty()) {
            if last.intersect(extent) != extent {
                domains.extend(self.at(extent.offset)..=self.at(extent.end() - 1));
                last = self.around(extent.end() - 1);
            }
        }
        domains.sort_unstable();
        domains.dedup();
        domains
    }

    /// Cuts the sorted `pieces` at the ends of domains.
    pub fn split<'a>(&self, pieces: &[Piece<'a>]) -> Vec<Share<'a>> {
        let (mut shares, mut end) = (Vec::<Share<'a>>::new(), 0);
        for piece in pieces {
            let mut offset = piece.offset;
            while offset < piece.end() {
                if offset >= end {
                    let domain = self.at(offset);
                    end = self.start_of(domain + 1);
                    shares.push(Share { domain, pieces: Vec::new() });
                }
                let part = Extent::between(offset, end.min(piece.end()));
                shares.last_mut().expect("pushed above").pieces.push(piece.part(part));
                offset = part.end();
            }
        }
        shares
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRAINS: [Grain; 3] = [
        Grain { start: 0, unit: 30 },
        Grain { start: 200, unit: 500 },
        Grain { start: 350, unit: 40 },
    ];

    #[test]
    fn domains_are_whole_rounds_and_end_with_their_region() {
        let domains = Partition::new(&GRAINS, 100, vec![0], 1);
        let starts: Vec<_> = (0..8).map(|number| domains.start_of(number)).collect();
        assert_eq!(starts, [0, 90, 180, 200, 300, 350, 430, 510]);
        for offset in 0..510 {
            assert!(domains.around(offset).range().contains(&offset));
        }
    }

    #[test]
    fn pieces_are_cut_at_domains_and_groups_of_those_are_dealt_in_turn() {
        let partition =
            Partition::new(&[Grain { start: 0, unit: 64 << 10 }], 2 * DOMAIN, vec![1, 4], 5);
        assert_eq!(
            Vec::from_iter((0..5).map(|domain| partition.directory(domain))),
            [1, 1, 4, 4, 1]
        );
        let (mut first, mut second) = ([0; 8], [0; 8]);
        let pieces = [Piece::new(0, &mut first), Piece::new(DOMAIN - 3, &mut second)];
        let sizes = |share: &Share<'_>| {
            (share.domain, Vec::from_iter(share.pieces.iter().map(|it| it.bytes())))
        };
        assert_eq!(
            Vec::from_iter(partition.split(&pieces).iter().map(sizes)),
            [(0, vec![8, 3]), (1, vec![5])]
        );
    }
}
