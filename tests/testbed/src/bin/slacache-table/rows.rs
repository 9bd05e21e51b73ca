//! What is measured, as data: the rows of `bench`, `demo` and `papers`.

use Storage::{Disks, Tiers, Tmpfs};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    /// The emulated disks and flash.
    Tiers,
    /// The emulated disks alone.
    Disks,
    Tmpfs,
}

pub type Settings = &'static [(&'static str, &'static str)];

/// Jobs of `slacache-bench` on one new file, starting with empty flash.
#[derive(Clone, Copy)]
pub struct Workload {
    pub storage: Storage,
    pub ranks: u32,
    pub arguments: &'static str,
    pub settings: Settings,
}

impl Workload {
    pub fn reads(&self) -> bool {
        (self.arguments.split(' ')).any(|word| word == "tile" || word == "--read")
    }

    const fn with(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }
}

const fn on(storage: Storage, ranks: u32, arguments: &'static str) -> Workload {
    Workload { storage, ranks, arguments, settings: &[] }
}

/// The speed that one job should reach, as a ratio to `ufs:`.
pub struct Target {
    /// Counted from 1.
    pub job: usize,
    pub title: &'static str,
    pub floor: f64,
    pub aim: f64,
}

const fn job(job: usize, title: &'static str, floor: f64, aim: f64) -> Target {
    Target { job, title, floor, aim }
}

/// A row that compares several workloads has one entry for each, under the same number.
pub struct Row {
    pub number: u8,
    pub workload: Workload,
    pub targets: &'static [Target],
    /// The floor also needs less than this share of the bytes to be written to flash.
    pub flash_share_below: Option<f64>,
}

const fn row(number: u8, workload: Workload, targets: &'static [Target]) -> Row {
    Row { number, workload, targets, flash_share_below: None }
}

const LITTLE_MEMORY: (&str, &str) = ("memory", "2M");

const BTIO_WITH_COMPUTE: Workload = on(Tiers, 4, "btio --edge 96 --dumps 10 --compute-ms 150");
const BTIO_SIMPLE: Workload =
    on(Tiers, 4, "btio --subtype simple --edge 64 --dumps 5").with(&[LITTLE_MEMORY]);
const SMALL_WRITES: Workload = on(Tiers, 8, "ior --order random --request 8K --total 128M");
const TILES: Workload = on(Disks, 4, "tile --cells 1024 --cell-size 8 --overlap 128 --repeats 20");

#[rustfmt::skip]
pub const BENCH: &[Row] = &[
    row(1, BTIO_WITH_COMPUTE,
        &[job(1, "BTIO full, compute between dumps", 2.5, 4.0)]),
    row(2, on(Tiers, 4, "btio --edge 64 --dumps 20"),
        &[job(1, "BTIO full, back to back", 0.95, 1.0)]),
    row(3, on(Tmpfs, 16, "btio --edge 64 --dumps 20"),
        &[job(1, "BTIO full, back to back", 1.5, 2.5)]),
    row(4, on(Tmpfs, 16, "btio --edge 64 --dumps 20 --read"),
        &[job(1, "BTIO read-back", 1.5, 4.0)]),
    row(5, BTIO_SIMPLE,
        &[job(1, "BTIO simple", 5.0, 15.0)]),
    row(6, SMALL_WRITES.with(&[LITTLE_MEMORY]),
        &[job(1, "8K random writes", 4.0, 8.0)]),
    row(7, SMALL_WRITES.with(&[LITTLE_MEMORY, ("ssd_capacity", "39321K")]),
        &[job(1, "8K random writes, flash for 30%", 2.0, 4.0)]),
    row(8, on(Tiers, 8, "ior --order random --request 8K --total 128M --read")
            .with(&[LITTLE_MEMORY]),
        &[job(1, "8K random reads, first job", 0.9, 1.0),
          job(2, "8K random reads, second job", 5.0, 9.0)]),
    Row {
        flash_share_below: Some(0.05),
        ..row(9, on(Tiers, 8, "ior --order random --request 4M --total 512M"),
            &[job(1, "4M random writes", 0.95, 1.15)])
    },
    row(10, TILES.with(&[("policy", "lru")]), &[job(1, "Tiles, no flash, lru", 5.0, 8.0)]),
    row(10, TILES.with(&[("policy", "lfu")]), &[job(1, "Tiles, no flash, lfu", 5.0, 8.0)]),
    row(10, TILES.with(&[("policy", "arc")]), &[job(1, "Tiles, no flash, arc", 5.0, 8.0)]),
    row(11, on(Tiers, 8, "ior --request 64K --total 256M --read")
            .with(&[("memory", "16M"), ("ssd_capacity", "64M")]),
        &[job(1, "64K sequential reads, first job", 2.0, 2.6),
          job(3, "64K sequential reads, third job", 2.5, 3.3)]),
    // Sized to last 0.2 s or more at the speed of memory.
    row(13, on(Tmpfs, 2, "ior --order random --request 8K --total 1G"),
        &[job(1, "8K random writes", 0.9, 1.0)]),
    row(13, on(Tmpfs, 2, "ior --order random --request 8K --total 1G --read --passes 2"),
        &[job(1, "8K random reads", 0.9, 1.0)]),
    row(13, on(Tmpfs, 2, "ior --order random --request 4M --total 1G"),
        &[job(1, "4M random writes", 0.9, 1.0)]),
    row(13, on(Tmpfs, 2, "ior --order random --request 4M --total 1G --read --passes 3"),
        &[job(1, "4M random reads", 0.9, 1.0)]),
    row(14, on(Tiers, 4, "btio --edge 64 --dumps 20 --read"),
        &[job(1, "BTIO read-back", 1.2, 1.4)]),
];

/// The largest file of a workload on tmpfs.
pub const TMPFS_BYTES: u64 = 1 << 30;

#[rustfmt::skip]
pub const DEMO: &[(&str, Workload)] = &[
    ("BTIO full: collective writes, 150 ms of untimed compute before each", BTIO_WITH_COMPUTE),
    ("BTIO simple: one independent write for each row of a cell", BTIO_SIMPLE),
];

/// The driver's settings for each column of `papers`.
#[rustfmt::skip]
pub const PAPER_COLUMNS: &[(&str, Settings)] = &[
    ("`admit=none`", &[LITTLE_MEMORY, ("admit", "none")]),
    ("`admit=all`", &[LITTLE_MEMORY, ("admit", "all")]),
    ("Selective, `1dh`", &[LITTLE_MEMORY, ("admit", "selective"), ("ssd_layout", "1dh")]),
    ("Selective, `auto`", &[LITTLE_MEMORY, ("admit", "selective"), ("ssd_layout", "auto")]),
];

#[rustfmt::skip]
pub const PAPER_ROWS: &[(&str, Workload)] = &[
    ("IOR random write, 8 KiB", on(Tiers, 8, "ior --order random --request 8K --total 128M")),
    ("IOR random write, 64 KiB", on(Tiers, 8, "ior --order random --request 64K --total 128M")),
    ("IOR random write, 512 KiB", on(Tiers, 8, "ior --order random --request 512K --total 128M")),
    ("IOR random write, 4 MiB", on(Tiers, 8, "ior --order random --request 4M --total 256M")),
    ("IOR random read, 8 KiB",
        on(Tiers, 8, "ior --order random --request 8K --total 32M --read")),
    ("IOR random read, 64 KiB",
        on(Tiers, 8, "ior --order random --request 64K --total 128M --read")),
    ("IOR random read, 512 KiB",
        on(Tiers, 8, "ior --order random --request 512K --total 128M --read")),
    ("IOR random read, 4 MiB",
        on(Tiers, 8, "ior --order random --request 4M --total 256M --read")),
    ("HPIO write, 16 KiB regions, 4 KiB apart",
        on(Tiers, 8, "hpio --regions 256 --region-size 16K --spacing 4K")),
    ("HPIO read, 16 KiB regions, 4 KiB apart",
        on(Tiers, 8, "hpio --regions 256 --region-size 16K --spacing 4K --read")),
    ("Tile read, 20 × 20 cells of 32 KiB",
        on(Tiers, 8, "tile --cells 20 --cell-size 32K --overlap 0")),
];
