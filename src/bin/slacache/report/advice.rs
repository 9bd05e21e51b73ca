//! The settings that a trace speaks for, and why. Each rule is a pure function, and stays silent
//! unless the trace gives it a clear case.

use slacache::extent::Operation::{Read, Write};
use slacache::settings::{Drain, Settings, Switch, Value, Visibility};
use slacache::units::{approximate_size as size, show_size};

use super::facts::{Facts, SMALL_READ, SMALL_TRANSFER};
use super::percent;
use crate::simulate::study::Point;

/// The simulator agrees with live runs to about this much, so a smaller gain proves nothing.
const WORTHWHILE: f64 = 0.05;
/// Hit rates this close count as the same.
const SAME: f64 = 0.02;
/// The most `memory` that is ever advised: the program needs its share of the node.
const MOST_MEMORY: u64 = 1 << 30;
/// Fewer events than this cost too little to be worth a setting.
const MANY: u64 = 100;

#[derive(Debug, PartialEq)]
pub struct Advice {
    pub setting: &'static str,
    pub value: String,
    pub reason: String,
}

pub struct Evidence<'a> {
    pub facts: &'a Facts,
    /// By ascending size, the present one among them.
    pub points: &'a [Point],
    pub settings: &'a Settings,
}

impl Evidence<'_> {
    pub fn advice(&self) -> Vec<Advice> {
        let rules = [
            Self::memory,
            Self::policy,
            Self::block_size,
            Self::ssd_dirs,
            Self::drain,
            Self::visibility,
        ];
        rules.iter().filter_map(|rule| rule(self)).collect()
    }

    /// The present policy's points.
    fn curve(&self) -> impl Iterator<Item = &Point> {
        self.points.iter().filter(|point| point.policy == self.settings.policy)
    }

    pub fn present(&self) -> Option<&Point> {
        self.curve().find(|point| point.memory == self.settings.memory.0)
    }

    /// The least memory that does about as well as any that can be afforded.
    fn knee(&self) -> Option<&Point> {
        let most = MOST_MEMORY.max(self.settings.memory.0);
        let affordable = || self.curve().filter(move |point| point.memory <= most);
        let best = affordable().map(|point| point.aware).fold(0.0, f64::max);
        affordable().find(|point| point.aware >= best - SAME)
    }

    /// The point that the advice on memory leads to, if there is any.
    fn resized(&self) -> Option<&Point> {
        let (present, knee) = (self.present()?, self.knee()?);
        // Writes are staged in the same memory, and a curve with no hits has no knee.
        let spare = knee.memory <= present.memory / 4
            && knee.aware >= WORTHWHILE
            && self.facts.requested[Write as usize] == 0;
        (knee.aware >= present.aware + WORTHWHILE || spare).then_some(knee)
    }

    fn memory(&self) -> Option<Advice> {
        let (present, better) = (self.present()?, self.resized()?);
        let (before, after) = (percent(present.aware), percent(better.aware));
        let now = show_size(present.memory);
        let reason = if better.memory > present.memory {
            format!("The simulated hit rate rises to {after}, from {before} with {now} a rank.")
        } else {
            format!(
                "The simulated hit rate is {after}, against {before} with {now} a rank, and the \
                 program can have the rest."
            )
        };
        Some(Advice { setting: "memory", value: show_size(better.memory), reason })
    }

    fn policy(&self) -> Option<Advice> {
        let present = self.resized().or(self.present())?;
        let rivals = self.points.iter().filter(|point| point.memory == present.memory);
        let best = rivals.max_by(|a, b| a.aware.total_cmp(&b.aware))?;
        (best.aware >= present.aware + WORTHWHILE).then(|| Advice {
            setting: "policy",
            value: best.policy.show(),
            reason: format!(
                "With {} a rank its simulated hit rate is {}, against {} for {}.",
                show_size(best.memory),
                percent(best.aware),
                percent(present.aware),
                present.policy.show()
            ),
        })
    }

    fn block_size(&self) -> Option<Advice> {
        let Facts { reads, small_reads, requested, home, .. } = *self.facts;
        let (asked, fetched) = (requested[Read as usize], home[Read as usize]);
        let wasteful = small_reads >= MANY.max(reads / 2) && fetched / 3 >= asked / 2;
        (wasteful && self.settings.block_size.bytes() > SMALL_READ).then(|| Advice {
            setting: "block_size",
            value: show_size(SMALL_READ),
            reason: format!(
                "{small_reads} of {reads} reads ask for {} or less, and a miss loads a whole \
                 block: {} were read from the home file to deliver {}.",
                show_size(SMALL_READ),
                size(fetched),
                size(asked)
            ),
        })
    }

    fn ssd_dirs(&self) -> Option<Advice> {
        let Facts { home_transfers, scattered_transfers, .. } = *self.facts;
        let seeks = scattered_transfers >= MANY.max(home_transfers / 2);
        (seeks && self.settings.ssd_dirs.is_none()).then(|| Advice {
            setting: "ssd_dirs",
            value: "/path/to/flash".into(),
            reason: format!(
                "{scattered_transfers} of {home_transfers} transfers of the home file are under \
                 {} and start at a new place. If it is on disks, each of those costs a seek that \
                 flash would spare.",
                show_size(SMALL_TRANSFER)
            ),
        })
    }

    fn drain(&self) -> Option<Advice> {
        let Facts { requested, flash, .. } = *self.facts;
        // Reads fill flash too, but with no more than they took from the home file.
        let logged = flash[Write as usize].saturating_sub(self.facts.home[Read as usize]);
        let written = requested[Write as usize];
        let through_flash = written > 0 && logged >= written.div_ceil(2);
        (through_flash && self.settings.drain == Drain::Sync).then(|| Advice {
            setting: "drain",
            value: Drain::Lazy.show(),
            reason: format!(
                "About {} of the {} written went to flash first, and sync and close wait for it \
                 to go home. Use this only if nothing but slacache reads the file before \
                 slacache drain has run.",
                size(logged.min(written)),
                size(written)
            ),
        })
    }

    fn visibility(&self) -> Option<Advice> {
        let Facts { independent_writes, nodes, .. } = *self.facts;
        let Settings { service, visibility, .. } = *self.settings;
        let waits = nodes > 1 && service == Switch::Off && visibility == Visibility::Immediate;
        (waits && independent_writes >= MANY).then(|| Advice {
            setting: "visibility",
            value: Visibility::Sync.show(),
            reason: format!(
                "Each of {independent_writes} independent writes waited for the home file, so \
                 that all {nodes} nodes could see it. Use this only if the program syncs before \
                 one rank reads what another wrote; HDF5 and PnetCDF may not."
            ),
        })
    }
}

#[cfg(test)]
mod tests {
    use slacache::settings::{Policy, Size, Sources};

    use super::*;

    const M: u64 = 1 << 20;

    fn point(policy: Policy, memory: u64, aware: f64) -> Point {
        Point { policy, memory, aware, oblivious: 0.0, sampled: false }
    }

    fn arc(curve: &[(u64, f64)]) -> Vec<Point> {
        curve.iter().map(|&(memory, aware)| point(Policy::Arc, memory * M, aware)).collect()
    }

    /// The advice for a job with the default settings. The driver must accept all of it.
    fn advised(facts: &Facts, points: &[Point]) -> Vec<String> {
        advised_for(Settings { memory: Size(64 * M), ..Settings::default() }, facts, points)
    }

    fn advised_for(settings: Settings, facts: &Facts, points: &[Point]) -> Vec<String> {
        let checked = |Advice { setting, value, .. }| {
            let hints = vec![(format!("slacache_{setting}"), value.clone().into())];
            let (changed, warnings) = Sources { hints, variables: vec![] }.resolve().unwrap();
            assert!(warnings.is_empty() && changed != settings, "{setting}");
            format!("{setting}={value}")
        };
        Evidence { facts, points, settings: &settings }.advice().into_iter().map(checked).collect()
    }

    #[test]
    fn memory_grows_to_the_knee_but_not_for_a_trifle_or_beyond_a_gigabyte() {
        let advised = |curve: &[_]| advised(&Facts::default(), &arc(curve));
        assert_eq!(advised(&[(64, 0.3), (128, 0.89), (256, 0.9)]), ["memory=128M"]);
        assert!(advised(&[(64, 0.3), (128, 0.34)]).is_empty());
        assert!(advised(&[(64, 0.3), (2048, 0.9)]).is_empty());
    }

    #[test]
    fn memory_shrinks_only_for_a_job_that_hits_and_never_writes() {
        let flat = arc(&[(8, 0.9), (64, 0.9)]);
        assert_eq!(advised(&Facts::default(), &flat), ["memory=8M"]);
        assert!(advised(&Facts { requested: [9, 1], ..Facts::default() }, &flat).is_empty());
        assert!(advised(&Facts::default(), &arc(&[(8, 0.0), (64, 0.0)])).is_empty());
    }

    #[test]
    fn policy_is_judged_at_the_advised_memory() {
        let mut points = arc(&[(64, 0.3)]);
        points.push(point(Policy::Lfu, 64 * M, 0.5));
        assert_eq!(advised(&Facts::default(), &points), ["policy=lfu"]);
        points.extend([Policy::Arc, Policy::Lfu].map(|policy| point(policy, 128 * M, 0.9)));
        assert_eq!(advised(&Facts::default(), &points), ["memory=128M"]);
    }

    #[test]
    fn smaller_blocks_need_small_reads_that_waste_what_they_load() {
        let small = Facts { reads: 900, small_reads: 800, requested: [M, 0], ..Facts::default() };
        assert_eq!(advised(&Facts { home: [2 * M, 0], ..small.clone() }, &[]), ["block_size=4K"]);
        assert!(advised(&Facts { home: [M, 0], ..small }, &[]).is_empty());
    }

    #[test]
    fn flash_is_advised_where_most_transfers_seek() {
        let facts = |scattered_transfers| Facts {
            home_transfers: 1000,
            scattered_transfers,
            ..Facts::default()
        };
        assert_eq!(advised(&facts(600), &[]), ["ssd_dirs=/path/to/flash"]);
        assert!(advised(&facts(400), &[]).is_empty());
    }

    #[test]
    fn lazy_drain_needs_writes_through_flash() {
        let facts = Facts { nodes: 1, requested: [0, M], flash: [M, M], ..Facts::default() };
        assert_eq!(advised(&facts, &[]), ["drain=lazy"]);
        assert_eq!(advised(&Facts { nodes: 2, ..facts.clone() }, &[]), ["drain=lazy"]);
        assert!(advised(&Facts { home: [M, M], ..facts }, &[]).is_empty());
    }

    #[test]
    fn weaker_visibility_needs_independent_writes_on_several_nodes_with_no_service() {
        let facts = |nodes| Facts { nodes, independent_writes: 500, ..Facts::default() };
        let unserved = || Settings { service: Switch::Off, ..Settings::default() };
        assert_eq!(advised_for(unserved(), &facts(2), &[]), ["visibility=sync"]);
        assert!(advised_for(unserved(), &facts(1), &[]).is_empty());
        assert!(advised(&facts(2), &[]).is_empty());
    }
}
