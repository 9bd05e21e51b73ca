//! How the file is cut into domains, and which node is the directory of each. Pure.
//!
//! Domains end at the boundaries of the file's stripes or, if it is placed, of its rounds and
//! regions. They are dealt in groups to the nodes that hold an aggregator, as each [`Zone`] says.

use super::zone::{DOMAIN, Zone};
use crate::comm::NodeId;
use crate::extent::Extent;
use crate::span::Piece;
use crate::store::file_system::{Contention, Grain};

pub type DomainId = u64;

/// A request's pieces in one domain.
pub struct Share<'a> {
    pub domain: DomainId,
    pub pieces: Vec<Piece<'a>>,
}

pub struct Partition {
    zones: Vec<Zone>,
    /// The number of each zone's first domain.
    firsts: Vec<u64>,
    group: u64,
    aggregators: Vec<NodeId>,
    nodes: usize,
}

impl Partition {
    /// No group of domains is larger than `group`, unless a real stripe is.
    pub fn new(grains: &[Grain], group: u64, aggregators: Vec<NodeId>, nodes: usize) -> Partition {
        let (size, count) = (grains[0].unit.max(DOMAIN).min(group), aggregators.len() as u64);
        let (mut zones, mut firsts) = (Vec::<Zone>::new(), Vec::new());
        for &grain in grains {
            let before = zones.last().zip(firsts.last());
            let first =
                before.map_or(0, |(it, first)| first + (grain.start - it.origin).div_ceil(it.unit));
            firsts.push(first);
            zones.push(match grain.contention {
                // A node that is alone contends with nobody.
                Contention::Stripe | Contention::Server { .. } if nodes > 1 => {
                    Zone::striped(grain, group, count)
                }
                _ => Zone::assumed(
                    Grain { contention: Contention::Unknown, ..grain },
                    size,
                    first,
                    group,
                    count,
                ),
            });
        }
        Partition { zones, firsts, group, aggregators, nodes }
    }

    /// For an open that only reads. Readers do not contend, so they follow the writers' partition,
    /// which leads to the copies on each node's flash, only if that leaves no aggregator idle.
    pub fn for_readers(self) -> Partition {
        let last = self.zones.last().expect("there is one");
        if last.occupies_all(self.group, self.aggregators.len() as u64) {
            return self;
        }
        let assumed = |zone: &Zone| Grain::assumed(zone.grain.start, zone.grain.unit);
        let grains = Vec::from_iter(self.zones.iter().map(assumed));
        Partition::new(&grains, self.group, self.aggregators, self.nodes)
    }

    /// Whether domains end at stripes that the file system has told of.
    pub fn follows_real_stripes(&self) -> bool {
        self.zones[0].grain.contention != Contention::Unknown
    }

    /// Whether each server's stripes have one directory node.
    pub fn follows_servers(&self) -> bool {
        self.zones.iter().any(|zone| matches!(zone.grain.contention, Contention::Server { .. }))
    }

    pub fn nodes(&self) -> usize {
        self.nodes
    }

    pub fn aggregators(&self) -> usize {
        self.aggregators.len()
    }

    /// The index of the zone that holds `offset`.
    fn zone_at(&self, offset: u64) -> usize {
        self.zones.partition_point(|zone| zone.grain.start <= offset) - 1
    }

    /// The zone of `domain`, and how many of its domains come before that one.
    fn zone_of(&self, domain: DomainId) -> (&Zone, u64) {
        let index = self.firsts.partition_point(|&first| first <= domain) - 1;
        (&self.zones[index], domain - self.firsts[index])
    }

    pub fn directory(&self, domain: DomainId) -> NodeId {
        let (zone, within) = self.zone_of(domain);
        let lane = (zone.phase + within) / zone.domains_in_group % zone.lanes;
        self.aggregators[lane as usize % self.aggregators.len()]
    }

    /// Where `count` groups end, of which the first holds `offset`.
    fn end_of_groups(&self, offset: u64, count: u64) -> u64 {
        let domain = self.at(offset);
        let (zone, within) = self.zone_of(domain);
        let passed = (zone.phase + within) % zone.domains_in_group;
        self.start_of(domain + count * zone.domains_in_group - passed)
    }

    /// How much of the file a round at `offset` takes, if the aggregators have room for `total`
    /// between them. It is less where the stripes go to only some of them.
    pub fn round_at(&self, offset: u64, total: u64) -> u64 {
        let (zone, count) = (&self.zones[self.zone_at(offset)], self.aggregators.len() as u64);
        match zone.grain.contention {
            Contention::Unknown => total,
            _ => zone.round(total.div_ceil(count), count).min(total),
        }
    }

    /// Where a stretch from `offset` on ends that has about a group's bytes for each aggregator.
    pub fn end_of_round(&self, offset: u64) -> u64 {
        let (index, count) = (self.zone_at(offset), self.aggregators.len() as u64);
        if self.zones[index].grain.contention == Contention::Unknown {
            return self.end_of_groups(offset, count);
        }
        let end = offset + self.round_at(offset, self.group * count);
        let end = self.zones.get(index + 1).map_or(end, |next| end.min(next.grain.start));
        let aligned = self.start_of(self.at(end));
        if aligned > offset { aligned } else { end }
    }

    /// `extent`, and the rest of the last group that it touches, as far as a round would take that.
    pub fn to_end_of_group(&self, extent: Extent) -> Extent {
        let last = extent.end() - 1;
        let end = self.end_of_groups(last, 1);
        Extent::between(extent.offset, end.min(self.end_of_round(last)))
    }

    /// The number of the domain that holds `offset`.
    pub fn at(&self, offset: u64) -> u64 {
        let index = self.zone_at(offset);
        self.firsts[index] + (offset - self.zones[index].origin) / self.zones[index].unit
    }

    fn start_of(&self, domain: DomainId) -> u64 {
        let (zone, within) = self.zone_of(domain);
        zone.grain.start.max(zone.origin + within * zone.unit)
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
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    const K: u64 = 1 << 10;
    const M: u64 = 1 << 20;
    const GRAINS: [Grain; 3] =
        [Grain::assumed(0, 30), Grain::assumed(200, 500), Grain::assumed(350, 40)];

    fn on_servers(start: u64, unit: u64, servers: u64) -> Grain {
        let contention =
            if servers == 0 { Contention::Stripe } else { Contention::Server { servers } };
        Grain { start, unit, contention }
    }

    fn dealt(grains: &[Grain], group: u64, nodes: usize) -> Partition {
        Partition::new(grains, group, (0..nodes).collect(), nodes.max(2))
    }

    /// The bytes of `extent` that each node is the directory of.
    fn loads(partition: &Partition, extent: Extent) -> Vec<u64> {
        let mut loads = vec![0; partition.aggregators()];
        for domain in partition.covering(&[extent]) {
            loads[partition.directory(domain)] += partition.extent(domain).intersect(extent).len;
        }
        loads
    }

    /// Up to four components, which need not start where their own stripes do.
    fn layouts() -> impl Strategy<Value = Vec<Grain>> {
        let stripes = prop::sample::select(vec![1_u64, 2, 3, 5, 16, 17, 64, 256, 257, 1024]);
        let component = (1..2000_u64, stripes, prop_oneof![0..20_u64, Just(2000)]);
        prop::collection::vec(component, 1..5).prop_map(|components| {
            let mut end = 0;
            let grain = |(len, stripe, servers)| {
                end += len * 64 * K;
                on_servers(end - len * 64 * K, stripe * 64 * K, servers)
            };
            components.into_iter().map(grain).collect()
        })
    }

    fn groups() -> impl Strategy<Value = u64> {
        prop::sample::select(vec![128 * K, 1000 * K, 4 * M, 32 * M])
    }

    proptest! {
        #[test]
        fn each_server_or_else_each_stripe_has_one_directory(
            grains in layouts(), group in groups(), nodes in 1..24_usize,
        ) {
            let (partition, mut seen) = (dealt(&grains, group, nodes), BTreeMap::new());
            for offset in (0..600 * M).step_by(64 << 10) {
                let grain = grains.iter().rfind(|grain| grain.start <= offset).unwrap();
                let lock = match grain.contention {
                    Contention::Server { servers } => offset / grain.unit % servers,
                    _ => offset / grain.unit,
                };
                let node = partition.directory(partition.at(offset));
                let domain = partition.around(offset);
                prop_assert_eq!(*seen.entry((grain.start, lock)).or_insert(node), node);
                prop_assert!(domain.range().contains(&offset) && domain.offset >= grain.start);
                prop_assert!(domain.len <= 16 * M);
            }
        }

        #[test]
        fn round_advances_and_gives_no_node_much_more_than_a_group_or_a_block(
            grains in layouts(), group in groups(), nodes in 1..24_usize, offset in 0..600 * M,
        ) {
            let partition = dealt(&grains, group, nodes);
            let round = Extent::between(offset, partition.end_of_round(offset));
            let stripe = grains.iter().rfind(|grain| grain.start <= offset).unwrap().unit;
            let most = loads(&partition, round).into_iter().max().unwrap();
            prop_assert!(0 < most && most <= 2 * group.max(stripe.min(16 * M)), "{most}");
            prop_assert!(partition.to_end_of_group(Extent::new(offset, 1)).end() > offset);
        }

        /// The benchmarks' figures rest on this dealing.
        #[test]
        fn assumed_stripes_are_dealt_in_groups_whatever_their_size(
            unit in 512..64 * M, group in groups(), nodes in 1..9_u64, offset in 0..1_u64 << 40,
        ) {
            let partition = dealt(&[Grain::assumed(0, unit)], group, nodes as usize).for_readers();
            let size = unit.max(M).min(group);
            let domain = if unit <= size { size - size % unit } else { size };
            let span = domain * (group / size);
            let start = offset - offset % domain;
            prop_assert_eq!(partition.around(offset), Extent::new(start, domain));
            prop_assert_eq!(partition.directory(offset / domain) as u64, offset / span % nodes);
            prop_assert_eq!(partition.end_of_round(offset), (offset / span + nodes) * span);
            let rest_of_group = partition.to_end_of_group(Extent::new(offset, 1));
            prop_assert_eq!(rest_of_group.end(), (offset / span + 1) * span);
            prop_assert_eq!(partition.round_at(offset, 1 << 30), 1 << 30);
        }
    }

    #[test]
    fn servers_are_shared_out_evenly_and_neighbours_share_a_domain() {
        let shares = |servers, nodes| {
            let partition = dealt(&[on_servers(0, 64 * K, servers)], 4 * M, nodes);
            let loads = loads(&partition, Extent::new(0, servers * 64 * K));
            (partition.extent(0).len / K, Vec::from_iter(loads.iter().map(|it| it / (64 * K))))
        };
        assert_eq!(shares(16, 2), (512, vec![8, 8]));
        assert_eq!(shares(64, 2), (1024, vec![32, 32]));
        assert_eq!(shares(7, 3), (64, vec![3, 2, 2]));
        assert_eq!(shares(2, 3), (64, vec![1, 1, 0]));
    }

    #[test]
    fn readers_leave_no_aggregator_idle() {
        for grain in [on_servers(0, M, 2), on_servers(0, 16 * M, 0), on_servers(0, M, 8)] {
            let partition = dealt(&[grain], 4 * M, 4).for_readers();
            assert_eq!(loads(&partition, Extent::new(0, 16 * M)), [4 * M; 4]);
            assert_eq!(partition.follows_servers(), grain == on_servers(0, M, 8));
        }
    }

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
        let partition = Partition::new(&[Grain::assumed(0, 64 << 10)], 2 * DOMAIN, vec![1, 4], 5);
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
