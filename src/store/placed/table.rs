//! Which part of a placed file holds which byte: HARL's region stripe table. Pure arithmetic.
//!
//! A *round* is one stripe on each disk, then one on each flash server. Each region is a whole
//! number of rounds from its own start, and the rest of one. A part holds its stripes end to end.

use crate::extent::Extent;
use crate::store::Grain;

/// How many parts a file has on each tier. The disks' parts come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Servers {
    pub disks: usize,
    pub flash: usize,
}

impl Servers {
    pub fn count(self) -> usize {
        self.disks + self.flash
    }
}

/// The paper's `h` and `s`. Either may be zero, which leaves that tier out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stripes {
    pub disk: u64,
    pub flash: u64,
}

/// One region's geometry. Offsets count from the region's start.
#[derive(Clone, Copy, Debug)]
pub struct Round {
    pub servers: Servers,
    pub stripes: Stripes,
}

impl Round {
    fn on_disks(self) -> u64 {
        self.servers.disks as u64 * self.stripes.disk
    }

    fn on_flash(self) -> u64 {
        self.servers.flash as u64 * self.stripes.flash
    }

    pub fn bytes(self) -> u64 {
        self.on_disks() + self.on_flash()
    }

    /// Where a part's stripe lies in each round.
    fn slot(self, part: usize) -> Extent {
        let Stripes { disk, flash } = self.stripes;
        match part.checked_sub(self.servers.disks) {
            None => Extent::new(part as u64 * disk, disk),
            Some(server) => Extent::new(self.on_disks() + server as u64 * flash, flash),
        }
    }

    /// How many of the bytes before `offset` lie in `part`.
    fn share_before(self, part: usize, offset: u64) -> u64 {
        let slot = self.slot(part);
        let partial = (offset % self.bytes()).saturating_sub(slot.offset).min(slot.len);
        offset / self.bytes() * slot.len + partial
    }

    /// How many of the bytes before `offset` lie on flash.
    pub fn flash_before(self, offset: u64) -> u64 {
        offset / self.bytes() * self.on_flash()
            + (offset % self.bytes()).saturating_sub(self.on_disks())
    }

    /// The part that holds the byte at `offset`, and the rest of its stripe there.
    fn locate(self, offset: u64) -> (usize, Extent) {
        let (rounds, within) = (offset / self.bytes(), offset % self.bytes());
        let part = match within.checked_sub(self.on_disks()) {
            None => (within / self.stripes.disk) as usize,
            Some(rest) => self.servers.disks + (rest / self.stripes.flash) as usize,
        };
        let slot = self.slot(part);
        (part, Extent::new(rounds * slot.len + within - slot.offset, slot.end() - within))
    }

    /// Each part that `extent` touches, and its bytes there.
    pub fn shares(self, extent: Extent) -> impl Iterator<Item = (usize, Extent)> {
        let [first, last] = [extent.offset, extent.end()]
            .map(|offset| (offset / self.bytes(), offset % self.bytes()));
        (0..self.servers.count()).filter_map(move |part| {
            let slot = self.slot(part);
            let [start, end] = [first, last].map(|(rounds, within)| {
                rounds * slot.len + within.saturating_sub(slot.offset).min(slot.len)
            });
            (start < end).then(|| (part, Extent::between(start, end)))
        })
    }
}

/// It lasts until the next region starts. The last has no end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pub start: u64,
    pub stripes: Stripes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StripeTable {
    servers: Servers,
    regions: Vec<Region>,
    /// Where each region starts in a disk's part, and in a flash server's.
    bases: Vec<[u64; 2]>,
}

impl StripeTable {
    pub const MOST_REGIONS: usize = 4096;
    const MOST_SERVERS: usize = 255;
    const STRIPES: std::ops::RangeInclusive<u64> = 512..=1 << 40;

    /// The error says what is wrong with the arguments, which may come from a file.
    pub fn new(servers: Servers, regions: Vec<Region>) -> Result<StripeTable, String> {
        let most = StripeTable::MOST_SERVERS;
        if !(1..=most).contains(&servers.disks) || servers.flash > most {
            return Err(format!("expected 1 to {most} disks, and 0 to {most} flash servers"));
        }
        if !(1..=StripeTable::MOST_REGIONS).contains(&regions.len()) {
            return Err(format!("expected 1 to {} regions", StripeTable::MOST_REGIONS));
        }
        let mut table = StripeTable { servers, regions, bases: vec![[0, 0]] };
        for (index, Region { start, stripes }) in table.regions.iter().enumerate() {
            let is_stripe = |size| size == 0 || StripeTable::STRIPES.contains(&size);
            let problem = match index.checked_sub(1) {
                None if *start != 0 => "must start at 0",
                Some(before) if *start <= table.regions[before].start => {
                    "must start after the one before it"
                }
                _ if *start >= Extent::LIMIT => "starts beyond the largest file",
                _ if !(is_stripe(stripes.disk) && is_stripe(stripes.flash)) => {
                    "has a stripe that is neither 0 nor from 512 bytes to 1T"
                }
                _ if table.round(index).bytes() == 0 => "has no stripe on any server",
                _ => continue,
            };
            return Err(format!("region {} {problem}", index + 1));
        }
        for index in 0..table.regions.len() - 1 {
            let (round, len) = (table.round(index), table.extent(index).len);
            // A tier's first part has its largest share.
            let [disk, flash] = [0, servers.disks].map(|part| round.share_before(part, len));
            table.bases.push([table.bases[index][0] + disk, table.bases[index][1] + flash]);
        }
        Ok(table)
    }

    pub fn servers(&self) -> Servers {
        self.servers
    }

    pub fn regions(&self) -> &[Region] {
        &self.regions
    }

    fn round(&self, index: usize) -> Round {
        Round { servers: self.servers, stripes: self.regions[index].stripes }
    }

    fn extent(&self, index: usize) -> Extent {
        let end = self.regions.get(index + 1).map_or(Extent::LIMIT, |next| next.start);
        Extent::between(self.regions[index].start, end)
    }

    fn index_at(&self, offset: u64) -> usize {
        self.regions.partition_point(|region| region.start <= offset) - 1
    }

    fn tier(&self, part: usize) -> usize {
        (part >= self.servers.disks).into()
    }

    /// The part that holds the byte at `offset`, and the unbroken stretch from that byte on.
    pub fn locate(&self, offset: u64) -> (usize, Extent) {
        let index = self.index_at(offset);
        let region = self.extent(index);
        let (part, rest) = self.round(index).locate(offset - region.offset);
        let start = self.bases[index][self.tier(part)] + rest.offset;
        (part, Extent::new(start, rest.len.min(region.end() - offset)))
    }

    /// The length of `part` in a file of `size` bytes.
    pub fn part_len(&self, part: usize, size: u64) -> u64 {
        let index = self.index_at(size);
        let within = size - self.regions[index].start;
        self.bases[index][self.tier(part)] + self.round(index).share_before(part, within)
    }

    /// The least size of a file whose `part` has `len` bytes.
    pub fn size_given(&self, part: usize, len: u64) -> u64 {
        let tier = self.tier(part);
        let Some(index) = self.bases.partition_point(|base| base[tier] < len).checked_sub(1) else {
            return 0;
        };
        let (region, round) = (self.extent(index), self.round(index));
        let (slot, last) = (round.slot(part), len - 1 - self.bases[index][tier]);
        // Only a part that something else has lengthened ends in a region that leaves it out.
        let Some(rounds) = last.checked_div(slot.len) else { return region.offset };
        let within = slot.offset + last % slot.len + 1;
        region.offset + rounds.saturating_mul(round.bytes()).saturating_add(within).min(region.len)
    }

    /// How many of the first `size` bytes lie on flash.
    pub fn flash_before(&self, size: u64) -> u64 {
        let within = |index| self.extent(index).intersect(Extent::new(0, size)).len;
        (0..=self.index_at(size)).map(|index| self.round(index).flash_before(within(index))).sum()
    }

    /// The same table up to where `room` bytes lie on flash, and on the disks alone from there.
    pub fn limited_to(&self, mut room: u64) -> StripeTable {
        let mut regions = Vec::new();
        for (index, &region) in self.regions.iter().enumerate() {
            let (round, len) = (self.round(index), self.extent(index).len);
            if let Some(left) = room.checked_sub(round.flash_before(len)) {
                regions.push(region);
                room = left;
                continue;
            }
            let fitting = room / round.on_flash() * round.bytes();
            regions.extend((fitting > 0).then_some(region));
            let disk = region.stripes.disk.max(region.stripes.flash);
            regions.truncate(StripeTable::MOST_REGIONS - 1);
            regions.push(Region {
                start: region.start + fitting,
                stripes: Stripes { disk, flash: 0 },
            });
            room = 0;
        }
        StripeTable::new(self.servers, regions).expect("it is cut from a valid table")
    }

    /// The same table with the disks' stripes joined into one part.
    pub fn with_one_disk(&self) -> Result<StripeTable, String> {
        let joined = |(index, region): (usize, &Region)| Region {
            stripes: Stripes { disk: self.round(index).on_disks(), ..region.stripes },
            ..*region
        };
        let regions = self.regions.iter().enumerate().map(joined).collect();
        StripeTable::new(Servers { disks: 1, ..self.servers }, regions)
    }

    pub fn grains(&self) -> Vec<Grain> {
        let grain =
            |index: usize| Grain::assumed(self.regions[index].start, self.round(index).bytes());
        (0..self.regions.len()).map(grain).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const UNIT: u64 = 512;
    const SIZE: u64 = 40 * UNIT;

    prop_compose! {
        fn tables()(
            disks in 1..4usize,
            flash in 1..4usize,
            starts in prop::collection::btree_set(1..SIZE, 0..4),
            stripes in prop::collection::vec((0..3u64, 0..4u64), 4),
        ) -> StripeTable {
            let region = |(start, (disk, flash)): (u64, (u64, u64))| {
                let disk = if flash == 0 { disk.max(1) } else { disk };
                Region { start, stripes: Stripes { disk: disk * UNIT, flash: flash * (UNIT + 1) } }
            };
            let regions = [0].into_iter().chain(starts).zip(stripes).map(region).collect();
            StripeTable::new(Servers { disks, flash }, regions).unwrap()
        }
    }

    /// The part of each byte, found by dealing them out one by one.
    fn dealt(table: &StripeTable) -> Vec<usize> {
        let Servers { disks, flash } = table.servers;
        let region = |index: usize| {
            let Stripes { disk: h, flash: s } = table.regions[index].stripes;
            let stripe = move |part| vec![part; if part < disks { h } else { s } as usize];
            let len = table.extent(index).intersect(Extent::new(0, SIZE)).len;
            (0..disks + flash).cycle().flat_map(stripe).take(len as usize)
        };
        (0..table.regions.len()).flat_map(region).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn every_byte_has_a_place_of_its_own_and_gives_back_the_size(table in tables()) {
            let mut ends = vec![0; table.servers.count()];
            for (offset, expected) in (0..).zip(dealt(&table)) {
                let (part, rest) = table.locate(offset);
                prop_assert_eq!(part, expected);
                prop_assert!(rest.offset >= ends[part]);
                prop_assert_eq!(table.locate(offset + rest.len - 1).1.end(), rest.end());
                ends[part] = rest.offset + 1;
                prop_assert_eq!(table.size_given(part, ends[part]), offset + 1);
            }
        }

        #[test]
        fn parts_cut_to_a_size_keep_what_is_below_it_and_nothing_else(
            table in tables(), size in 0..SIZE,
        ) {
            let lens: Vec<_> =
                (0..table.servers.count()).map(|part| table.part_len(part, size)).collect();
            let sizes = lens.iter().enumerate().map(|(part, &len)| table.size_given(part, len));
            prop_assert_eq!(sizes.max(), Some(size));
            for offset in 0..SIZE {
                let (part, rest) = table.locate(offset);
                prop_assert_eq!(rest.offset < lens[part], offset < size);
            }
        }

        #[test]
        fn shares_match_a_count_of_every_byte(table in tables(), a in 0..SIZE, b in 0..SIZE) {
            let table = StripeTable::new(table.servers, table.regions[..1].into()).unwrap();
            let (extent, parts) = (Extent::between(a.min(b), a.max(b)), dealt(&table));
            let count = |part, end: u64| {
                parts[..end as usize].iter().filter(|&&other| other == part).count() as u64
            };
            let expected: Vec<_> = (0..table.servers.count())
                .map(|part| (part, Extent::between(count(part, a.min(b)), count(part, a.max(b)))))
                .filter(|(_, share)| !share.is_empty())
                .collect();
            prop_assert_eq!(table.round(0).shares(extent).collect::<Vec<_>>(), expected);
        }

        #[test]
        fn limited_table_never_takes_more_flash(table in tables(), room in 0..SIZE) {
            let on_flash = |table: &StripeTable| {
                dealt(table).iter().filter(|&&part| part >= table.servers.disks).count() as u64
            };
            prop_assert_eq!(table.flash_before(SIZE), on_flash(&table));
            let limited = table.limited_to(room);
            prop_assert!(limited.flash_before(Extent::LIMIT) <= room);
            let one_round = 9 * (UNIT + 1);
            prop_assert!(on_flash(&limited) + one_round >= room.min(on_flash(&table)));
        }
    }
}
