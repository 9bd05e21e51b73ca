//! The workloads that run under every condition and on every variant of the emulator.

use clap::ValueEnum;
use slacache_testbed::Figures;

use crate::{
    estimate::Requests,
    rows::{FOR_STREAMS, LITTLE_MEMORY, Settings, Storage, Workload},
};

const KIB: f64 = 1024.0;
const MIB: f64 = KIB * KIB;
/// A dump of BTIO with 64 points of 40 bytes along an edge.
const DUMP: f64 = 10.0 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Name {
    Compute,
    Read,
    Simple,
    #[value(name = "8k")]
    SmallWrites,
    Streams,
    Restart,
    Tiles,
    Gaps,
    Atomic,
    Iwrite,
    Iread,
    Reopen,
    ReadBack,
}

/// A workload whose length is a number of steps: dumps, passes, opens, MiB of the file, or points
/// along an edge.
pub struct Scalable {
    pub title: &'static str,
    ranks: u32,
    /// With `{}` for the number of steps.
    arguments: &'static str,
    pub steps: u32,
    storage: Storage,
    settings: Settings,
    /// What `ufs:` asks of the disks in one step.
    step: Requests,
    /// The requests grow with this power of the steps.
    exponent: f64,
    /// The steps must be a multiple of this.
    multiple: u32,
}

/// The chosen values, or all if none is, in the order of their declaration.
pub fn chosen<T: ValueEnum + PartialEq>(names: &[T]) -> Vec<T> {
    let all = T::value_variants().iter().cloned();
    all.filter(|name| names.is_empty() || names.contains(name)).collect()
}

/// In the order of the tables' rows.
pub fn titles() -> Vec<&'static str> {
    Name::value_variants().iter().map(|name| name.workload().title).collect()
}

impl Name {
    #[rustfmt::skip]
    pub fn workload(self) -> Scalable {
        let new = |title, ranks, arguments, steps, [count, bytes_each, concurrency]: [f64; 3]| {
            let step = Requests { count, bytes_each, concurrency };
            let (storage, settings, exponent, multiple) = (Storage::Tiers, &[], 1.0, 1);
            Scalable { title, ranks, arguments, steps, storage, settings, step, exponent, multiple }
        };
        match self {
            Self::Compute => new("BTIO with compute", 4,
                "btio --edge 96 --dumps {} --compute-ms 150", 10, [3.0, 11.25 * MIB, 1.0]),
            Self::Read => new("BTIO read", 4,
                "btio --edge 64 --dumps {} --read", 10, [1.0, DUMP, 1.0]),
            // On slow disks even one dump is too long. There are 4 rows for each point of a face,
            // and as the ranks drift apart, up to a sixth of the rows make a disk position.
            Self::Simple => Scalable { settings: &[LITTLE_MEMORY], exponent: 2.0,
                ..new("BTIO simple", 4,
                    "btio --subtype simple --edge {} --dumps 2", 64, [0.67, 7.5 * KIB, 1.0]) },
            Self::SmallWrites => Scalable { settings: &[LITTLE_MEMORY], ..new("8K writes", 8,
                "ior --order random --request 8K --total {}M", 48, [128.0, 8.0 * KIB, 8.0]) },
            Self::Streams => Scalable { settings: FOR_STREAMS, ..new("Streams", 8,
                "ior --request 64K --total {}M --read", 192, [16.0, 64.0 * KIB, 8.0]) },
            Self::Restart => Scalable { multiple: 8, ..new("Restart", 8,
                "ior --request 1M --total {}M --read", 256, [1.0, MIB, 8.0]) },
            Self::Tiles => Scalable { storage: Storage::Disks, ..new("Tiles", 4,
                "tile --cells 1024 --cell-size 8 --overlap 128 --repeats {} --read-write", 12,
                [2.0, 14.0 * MIB, 1.0]) },
            Self::Gaps => new("Gaps", 4,
                "pieces --piece 256 --total {}M --leave-out 25 --collective --new-file", 24,
                [1.0, MIB, 1.0]),
            Self::Atomic => new("Atomic", 4,
                "pieces --piece 64 --total {}M --collective --atomic --new-file", 4,
                [1.0, MIB, 1.0]),
            Self::Iwrite => new("`iwrite_all`", 4,
                "btio --edge 64 --dumps {} --call nonblocking", 3, [1.0, DUMP, 1.0]),
            Self::Iread => new("`iread_all`", 4,
                "btio --edge 64 --dumps {} --read --call nonblocking --idle-ms 150", 4,
                [1.0, DUMP, 1.0]),
            Self::Reopen => new("Reopen", 4,
                "ior --request 4K --total 16K --collective --opens {} --sum-opens", 100,
                [4.0, 4.0 * KIB, 1.0]),
            Self::ReadBack => Scalable { settings: &[LITTLE_MEMORY], ..new("Write, then read", 8,
                "ior --order random --request 8K --total {}M --then-read", 32,
                [256.0, 8.0 * KIB, 8.0]) },
        }
    }
}

impl Scalable {
    pub fn arguments(&self, steps: u32) -> String {
        self.arguments.replace("{}", &steps.to_string())
    }

    pub fn with<'a>(&self, arguments: &'a str) -> Workload<'a> {
        Workload { storage: self.storage, ranks: self.ranks, arguments, settings: self.settings }
    }

    /// The usual steps, or as many as `ufs:` should manage in `seconds` if those are fewer.
    pub fn steps_within(&self, seconds: f64, figures: &Figures) -> u32 {
        let steps = (seconds / self.step.seconds(figures)).powf(self.exponent.recip());
        (steps as u32).clamp(1, self.steps).next_multiple_of(self.multiple)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workload_shrinks_only_on_disks_that_are_too_slow_for_it() {
        let slow = Figures { hdd_servers: 2, ..Figures::default() };
        let steps = |name: Name, figures| name.workload().steps_within(2.0, figures);
        let usual = Figures::default();
        assert_eq!(steps(Name::SmallWrites, &usual), 48);
        assert_eq!(steps(Name::SmallWrites, &slow), 14);
        assert_eq!(steps(Name::Restart, &slow) % 8, 0);
    }
}
