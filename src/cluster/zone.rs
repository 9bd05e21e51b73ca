//! How one grain of a file is cut into domains, and how those are dealt to the aggregators. Pure.
//!
//! Neighbouring domains form a *group*. Groups take the *lanes* in turn, and lane `n` belongs to
//! aggregator `n % aggregators`. Where servers lock, a lane is one server or a few neighbours.

use crate::store::file_system::{Contention, Grain, HomeLayout};

/// Small enough that ranks' shares of a file seldom meet in one, and large enough that asking for
/// it takes less time than filling it.
pub const DOMAIN: u64 = 1 << 20;
/// The largest block of GPFS. A wider stripe is cut into several domains, so that ranks which write
/// their own shares of it need not all ship them to one node.
const LARGEST_DOMAIN: u64 = 16 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Zone {
    pub grain: Grain,
    /// The size of a domain.
    pub unit: u64,
    /// Where the first domain would start if the grain did not cut it short.
    pub origin: u64,
    /// The first domain's place in the dealing.
    pub phase: u64,
    pub domains_in_group: u64,
    pub lanes: u64,
}

impl Zone {
    /// For a grain of unknown contention. Domains have about `size` bytes, and the dealing goes on
    /// from the `earlier` ones. No group is larger than `group`.
    pub fn assumed(grain: Grain, size: u64, earlier: u64, group: u64, aggregators: u64) -> Zone {
        Zone {
            grain,
            unit: if grain.unit <= size { size - size % grain.unit } else { size },
            origin: grain.start,
            phase: earlier,
            domains_in_group: group / size,
            lanes: aggregators,
        }
    }

    /// For real stripes, each of which goes to one aggregator. Only a single stripe makes a group
    /// that is larger than `group`.
    pub fn striped(grain: Grain, group: u64, aggregators: u64) -> Zone {
        let (stripe, part) = (grain.unit, part_of(grain.unit));
        let most_stripes = (DOMAIN.min(group) / stripe).max(1);
        let (unit, domains_in_group, lanes) = match grain.contention {
            Contention::Server { servers } => {
                let stripes = servers_in_lane(servers, most_stripes, aggregators);
                (part * stripes, stripe / part, servers / stripes)
            }
            _ => {
                let stripes = most_stripes;
                (part * stripes, stripe / part * (group / (stripe * stripes)).max(1), aggregators)
            }
        };
        let phase = grain.start / unit;
        Zone { grain, unit, origin: phase * unit, phase, domains_in_group, lanes }
    }

    /// How much of the file gives the busiest of the `aggregators` its `share` of bytes.
    pub fn round(&self, share: u64, aggregators: u64) -> u64 {
        match self.unit * self.domains_in_group > share.max(LARGEST_DOMAIN) {
            // All of the round may lie in one stripe.
            true => share.max(LARGEST_DOMAIN),
            false => share.saturating_mul(self.lanes) / self.lanes.div_ceil(aggregators),
        }
    }

    /// Whether a round of `group` bytes for each of the `aggregators` has work for all of them.
    pub fn occupies_all(&self, group: u64, aggregators: u64) -> bool {
        self.lanes >= aggregators && self.unit * self.domains_in_group <= group
    }
}

/// The largest equal part of `stripe` that may be a domain.
fn part_of(stripe: u64) -> u64 {
    let steps = (1..=stripe.min(LARGEST_DOMAIN) / HomeLayout::STRIPE_STEP).rev();
    let mut sizes = steps.map(|steps| steps * HomeLayout::STRIPE_STEP);
    sizes.find(|&size| stripe.is_multiple_of(size)).unwrap_or(stripe)
}

/// Small stripes of neighbouring servers share a domain, which makes for longer writes and fewer
/// questions. That must not give the busiest aggregator more servers than it would have anyway.
fn servers_in_lane(servers: u64, most: u64, aggregators: u64) -> u64 {
    let load = |count: u64| (servers / count).div_ceil(aggregators) * count;
    let fits = |&count: &u64| servers.is_multiple_of(count) && load(count) == load(1);
    (1..=most).rfind(fits).expect("one always fits")
}
