//! How the file is cut for collective calls: at the boundaries of its stripes or, if it is
//! placed, of its rounds and regions. Pure.

use crate::extent::Extent;
use crate::store::Grain;

/// The grain at `offset`, and where it ends.
fn grain_at(grains: &[Grain], offset: u64) -> (usize, u64) {
    let next = grains.partition_point(|grain| grain.start <= offset);
    (next - 1, grains.get(next).map_or(u64::MAX, |grain| grain.start))
}

/// A stretch of up to `size` bytes that starts at or just before `offset`. Where stripes are too
/// large for that, it is aligned to `block`.
pub fn window_at(grains: &[Grain], offset: u64, size: u64, block: u64) -> Extent {
    let (index, end) = grain_at(grains, offset);
    let (start, unit) = match grains[index] {
        Grain { start, unit } if unit <= size / 2 => (start, unit),
        _ => (0, block),
    };
    let start = offset - (offset - start) % unit;
    Extent::between(start, end.min(start + size - size % unit))
}

/// A fixed division of the file into numbered domains.
pub struct Domains {
    /// Each with the size of its domains as the unit.
    grains: Vec<Grain>,
    /// The number of each grain's first domain.
    firsts: Vec<u64>,
}

impl Domains {
    /// No domain is larger than `size`.
    pub fn new(grains: &[Grain], size: u64) -> Domains {
        let widened = |&Grain { start, unit }: &Grain| Grain {
            start,
            unit: if unit <= size { size - size % unit } else { size },
        };
        let (grains, mut firsts) = (grains.iter().map(widened).collect::<Vec<_>>(), vec![0]);
        for (index, pair) in grains.windows(2).enumerate() {
            firsts.push(firsts[index] + (pair[1].start - pair[0].start).div_ceil(pair[0].unit));
        }
        Domains { grains, firsts }
    }

    /// The number of the domain that holds `offset`.
    pub fn at(&self, offset: u64) -> u64 {
        let (index, _) = grain_at(&self.grains, offset);
        self.firsts[index] + (offset - self.grains[index].start) / self.grains[index].unit
    }

    pub fn start_of(&self, number: u64) -> u64 {
        let index = self.firsts.partition_point(|&first| first <= number) - 1;
        self.grains[index].start + (number - self.firsts[index]) * self.grains[index].unit
    }

    /// The domain that holds `offset`.
    pub fn around(&self, offset: u64) -> Extent {
        let number = self.at(offset);
        Extent::between(self.start_of(number), self.start_of(number + 1))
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
        let domains = Domains::new(&GRAINS, 100);
        let starts: Vec<_> = (0..8).map(|number| domains.start_of(number)).collect();
        assert_eq!(starts, [0, 90, 180, 200, 300, 350, 430, 510]);
        for offset in 0..510 {
            assert!(domains.around(offset).range().contains(&offset));
        }
    }

    #[test]
    fn windows_start_on_a_round_or_else_on_a_block() {
        let windows = [65, 170, 301, 400].map(|offset| window_at(&GRAINS, offset, 100, 8).range());
        assert_eq!(windows, [60..150, 150..200, 296..350, 390..470]);
    }
}
