//! What is measured, as data: the rows of each table.

use slacache_testbed::Figures;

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
pub struct Workload<'a> {
    pub storage: Storage,
    pub ranks: u32,
    pub arguments: &'a str,
    pub settings: Settings,
}

impl Workload<'_> {
    pub fn reads(&self) -> bool {
        (self.arguments.split(' ')).any(|word| word == "tile" || word == "--read")
    }

    pub fn is_collective(&self) -> bool {
        self.arguments.starts_with("tile")
            || self.arguments.contains("--collective")
            || self.arguments.starts_with("btio") && !self.arguments.contains("simple")
    }

    const fn with(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }
}

const fn on(storage: Storage, ranks: u32, arguments: &'static str) -> Workload<'static> {
    Workload { storage, ranks, arguments, settings: &[] }
}

/// What bounds a job on the emulated servers.
#[derive(Clone, Copy)]
pub enum Limit {
    /// The processors and memory.
    Host,
    /// Every byte passes the disks, but for this share that flash may hold.
    Disks { spared: f64 },
    /// Both tiers at their full speed.
    Tiers,
    /// Each request of this size is served alone, by a disk or, if allowed, a flash server.
    Scattered { bytes: f64, flash: bool },
}

const DISKS: Limit = Limit::Disks { spared: 0.0 };

impl Limit {
    pub fn mb_per_second(self, figures: &Figures) -> Option<f64> {
        let tiers = [
            (figures.hdd_servers, figures.hdd_startup, figures.hdd_speed),
            (figures.ssd_servers, figures.ssd_startup, figures.ssd_speed),
        ];
        let at = |bytes: f64| {
            tiers.map(|(servers, startup, speed)| {
                servers as f64 / (1e6 * startup.as_secs_f64() / bytes + 1.0 / speed as f64)
            })
        };
        match self {
            Limit::Host => None,
            Limit::Disks { spared } => Some(at(f64::INFINITY)[0] / (1.0 - spared)),
            Limit::Tiers => Some(at(f64::INFINITY).iter().sum()),
            Limit::Scattered { bytes, flash } => Some(at(bytes)[..=flash.into()].iter().sum()),
        }
    }
}

/// The speed that one job should reach, as a ratio to `ufs:`.
pub struct Target {
    /// Counted from 1.
    pub job: usize,
    pub title: &'static str,
    pub floor: f64,
    pub aim: f64,
    pub limit: Limit,
}

const fn job(job: usize, title: &'static str, floor: f64, aim: f64) -> Target {
    Target { job, title, floor, aim, limit: Limit::Host }
}

impl Target {
    const fn within(self, limit: Limit) -> Self {
        Self { limit, ..self }
    }
}

/// A row that compares several workloads has one entry for each, under the same number.
pub struct Row {
    pub number: u8,
    pub workload: Workload<'static>,
    pub targets: &'static [Target],
    /// The floor also needs less than this share of the bytes to be written to flash.
    pub flash_share_below: Option<f64>,
    /// The file is placed by a plan, and the floor also needs this ratio to fixed 64K stripes.
    pub over_fixed: Option<f64>,
    /// False where another entry gives the peers the same work, which may take them minutes.
    pub peers: bool,
}

impl Row {
    const fn without_peers(self) -> Self {
        Self { peers: false, ..self }
    }
}

const fn row(number: u8, workload: Workload<'static>, targets: &'static [Target]) -> Row {
    Row { number, workload, targets, flash_share_below: None, over_fixed: None, peers: true }
}

pub const LITTLE_MEMORY: (&str, &str) = ("memory", "2M");

const BTIO_WITH_COMPUTE: Workload = on(Tiers, 4, "btio --edge 96 --dumps 10 --compute-ms 150");
pub const BTIO_IN_MEMORY: Workload = on(Tmpfs, 16, "btio --edge 64 --dumps 20");
const BTIO_SIMPLE: Workload =
    on(Tiers, 4, "btio --subtype simple --edge 64 --dumps 5").with(&[LITTLE_MEMORY]);
const SMALL_WRITES: Workload = on(Tiers, 8, "ior --order random --request 8K --total 128M");
const TILES: Workload = on(Disks, 4, "tile --cells 1024 --cell-size 8 --overlap 128 --repeats 20");

pub const FOR_STREAMS: Settings = &[("memory", "16M"), ("ssd_capacity", "64M")];
pub const SEQUENTIAL_READS: Workload =
    on(Tiers, 8, "ior --request 64K --total 256M --read").with(FOR_STREAMS);

#[rustfmt::skip]
pub const BENCH: &[Row] = &[
    row(1, BTIO_WITH_COMPUTE,
        &[job(1, "BTIO full, compute between dumps", 2.5, 4.0)]),
    row(2, on(Tiers, 4, "btio --edge 64 --dumps 20"),
        &[job(1, "BTIO full, back to back", 0.95, 1.0).within(DISKS)]),
    row(3, BTIO_IN_MEMORY,
        &[job(1, "BTIO full, back to back", 1.5, 2.5)]),
    row(4, on(Tmpfs, 16, "btio --edge 64 --dumps 20 --read"),
        &[job(1, "BTIO read-back", 1.5, 4.0)]),
    row(5, BTIO_SIMPLE,
        &[job(1, "BTIO simple", 5.0, 15.0).within(DISKS)]),
    row(6, SMALL_WRITES.with(&[LITTLE_MEMORY]),
        &[job(1, "8K random writes", 4.0, 8.0).within(DISKS)]),
    row(7, SMALL_WRITES.with(&[LITTLE_MEMORY, ("ssd_capacity", "39321K")]),
        &[job(1, "8K random writes, flash for 30%", 2.0, 4.0).within(DISKS)]),
    row(8, on(Tiers, 8, "ior --order random --request 8K --total 128M --read")
            .with(&[LITTLE_MEMORY]),
        &[job(1, "8K random reads, first job", 0.9, 1.0)
            .within(Limit::Scattered { bytes: 8192.0, flash: false }),
          job(2, "8K random reads, second job", 5.0, 9.0)
            .within(Limit::Scattered { bytes: 8192.0, flash: true })]),
    Row {
        flash_share_below: Some(0.05),
        ..row(9, on(Tiers, 8, "ior --order random --request 4M --total 512M"),
            &[job(1, "4M random writes", 0.95, 1.15).within(DISKS)])
    },
    row(10, TILES.with(&[("policy", "lru")]), &[job(1, "Tiles, no flash, lru", 5.0, 8.0)])
        .without_peers(),
    row(10, TILES.with(&[("policy", "lfu")]), &[job(1, "Tiles, no flash, lfu", 5.0, 8.0)])
        .without_peers(),
    row(10, TILES.with(&[("policy", "arc")]), &[job(1, "Tiles, no flash, arc", 5.0, 8.0)]),
    row(11, SEQUENTIAL_READS,
        &[job(1, "64K sequential reads, first job", 2.0, 2.6).within(DISKS),
          job(3, "64K sequential reads, third job", 2.5, 3.3)
            .within(Limit::Disks { spared: 0.25 })]),
    Row {
        over_fixed: Some(1.5),
        ..row(12, on(Tiers, 8, "ior --order random --request 512K --total 256M --read")
                .with(&[("memory", "0"), ("admit", "none")]),
            &[job(1, "512K random reads, placed file", 2.0, 2.6).within(Limit::Tiers)])
    },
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
        &[job(1, "BTIO read-back", 1.2, 1.4).within(DISKS)]),
];

/// It has a program of its own, and the disks bound every side.
pub const FLASH_IO: Row = row(
    15,
    on(Tiers, 4, "flash_benchmark_io"),
    &[job(1, "FLASH-IO through PnetCDF", 0.95, 1.0).within(DISKS)],
);

/// Pieces so small that the work on each, and not its bytes, takes the time.
#[rustfmt::skip]
pub const TINY_PIECES: &[Row] = &[
    row(16, on(Tmpfs, 4, "hpio --regions 1048576 --region-size 8 --spacing 8"),
        &[job(1, "HPIO 8 B, independent write", 1.0, 1.0)]),
    row(16, on(Tmpfs, 4, "hpio --regions 1048576 --region-size 8 --spacing 8 --read"),
        &[job(1, "HPIO 8 B, independent read", 1.0, 1.0)]),
    row(16, on(Tmpfs, 4, "hpio --regions 524288 --region-size 8 --spacing 8 --collective"),
        &[job(1, "HPIO 8 B, collective write", 1.0, 1.0)]),
    row(16, on(Tmpfs, 4, "hpio --regions 524288 --region-size 8 --spacing 8 --collective --read"),
        &[job(1, "HPIO 8 B, collective read", 1.0, 1.0)]),
    row(17, on(Tiers, 4, "hpio --regions 262144 --region-size 8 --spacing 8"),
        &[job(1, "HPIO 8 B, independent write", 1.0, 1.0)]),
    row(17, on(Tiers, 4, "hpio --regions 262144 --region-size 8 --spacing 8 --read"),
        &[job(1, "HPIO 8 B, independent read", 1.0, 1.0)]),
    row(17, on(Tiers, 4, "hpio --regions 262144 --region-size 8 --spacing 8 --collective"),
        &[job(1, "HPIO 8 B, collective write", 1.0, 1.0)]),
    row(17, on(Tiers, 4, "hpio --regions 262144 --region-size 8 --spacing 8 --collective --read"),
        &[job(1, "HPIO 8 B, collective read", 1.0, 1.0)]),
];

/// What a site that tunes `ufs:` would try for collective calls.
pub const HINTS_TO_TRY: &[&str] = &[
    "cb_buffer_size=4194304",
    "cb_buffer_size=67108864",
    "cb_config_list=*:2",
    "cb_config_list=*:*",
    "cb_config_list=*:* cb_buffer_size=1048576",
    "cb_config_list=*:* cb_buffer_size=4194304",
];

/// The largest file of a workload on tmpfs.
pub const TMPFS_BYTES: u64 = 1 << 30;

#[rustfmt::skip]
pub const DEMO: &[(&str, Workload)] = &[
    ("BTIO full: collective writes, 150 ms of untimed compute before each", BTIO_WITH_COMPUTE),
    ("BTIO simple: one independent write for each row of a cell", BTIO_SIMPLE),
    ("8 KiB random writes, with 2 MiB of memory a rank: too scattered for the disks",
        SMALL_WRITES.with(&[LITTLE_MEMORY])),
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

/// With this little, neither write-behind nor the cache hides the requests from the layout.
const fn uncached(ranks: u32, arguments: &'static str) -> Workload<'static> {
    on(Tiers, ranks, arguments).with(&[("memory", "0")])
}

/// Each with the gain over fixed 64K stripes that HARL's authors measured, where they give one.
#[rustfmt::skip]
pub const PLACEMENT_ROWS: &[(&str, &str, Workload)] = &[
    ("IOR read, 128 KiB", "1.80× (a)",
        uncached(8, "ior --order random --request 128K --total 128M --read")),
    ("IOR read, 512 KiB", "1.73×",
        uncached(8, "ior --order random --request 512K --total 192M --read")),
    ("IOR read, 1 MiB", "1.80× (a)",
        uncached(8, "ior --order random --request 1M --total 256M --read")),
    ("IOR read, 4 MiB", "", uncached(8, "ior --order random --request 4M --total 256M --read")),
    ("IOR write, 128 KiB", "2.47× (a)",
        uncached(8, "ior --order random --request 128K --total 128M")),
    ("IOR write, 512 KiB", "2.77×", uncached(8, "ior --order random --request 512K --total 192M")),
    ("IOR write, 1 MiB", "2.47× (a)", uncached(8, "ior --order random --request 1M --total 256M")),
    ("IOR write, 4 MiB", "", uncached(8, "ior --order random --request 4M --total 256M")),
    ("BTIO write, 4 ranks", "2.64× (b)", on(Tiers, 4, "btio --edge 64 --dumps 20")),
    ("BTIO read, 4 ranks", "2.64× (b)", on(Tiers, 4, "btio --edge 64 --dumps 20 --read")),
    ("BTIO write, 16 ranks", "2.17× (b)", on(Tiers, 16, "btio --edge 64 --dumps 20")),
    ("BTIO read, 16 ranks", "2.17× (b)", on(Tiers, 16, "btio --edge 64 --dumps 20 --read")),
];

/// Requests of 32 KiB, 128 KiB, 512 KiB and 2 MiB, each in a quarter of the file.
#[rustfmt::skip]
pub const FOUR_REGIONS: &[(&str, Workload)] = &[
    ("Read", uncached(8, "ior --order random --request 32K --regions 4 --total 256M --read")),
    ("Write", uncached(8, "ior --order random --request 32K --regions 4 --total 256M")),
];

pub const INTERLEAVED_READS: Workload =
    on(Tiers, 8, "mpi-io-test --request 64K --steps 512 --read").with(FOR_STREAMS);

const SEGMENTS_OF_4M: Settings =
    &[FOR_STREAMS[0], FOR_STREAMS[1], ("segment_head", "512K"), ("segment_body", "3584K")];

/// Row 11 with the reads at segments' starts timed. In the second, ranks jump between segments.
#[rustfmt::skip]
pub const SEGMENT_STARTS: &[(&str, Workload)] = &[
    ("Row 11",
        on(Tiers, 8, "ior --request 64K --total 256M --read --time-every 4M").with(SEGMENTS_OF_4M)),
    ("Its segments in random order",
        on(Tiers, 8, "ior --request 64K --total 256M --read --time-every 4M --order random \
                      --in-a-row 64").with(SEGMENTS_OF_4M)),
];

#[rustfmt::skip]
pub const SPARSE_READS: &[(&str, Workload)] = &[
    ("8 KiB", on(Tiers, 8, "ior --order random --request 8K --total 256M --sparse 16 --read")),
    ("64 KiB", on(Tiers, 8, "ior --order random --request 64K --total 256M --sparse 16 --read")),
];

#[rustfmt::skip]
pub const SMALL_FILES: &[(&str, Workload)] = &[
    ("Write", on(Tmpfs, 4, "ior --request 4K --total 16K --opens 300")),
    ("Read", on(Tmpfs, 4, "ior --request 4K --total 16K --opens 300 --read")),
];
