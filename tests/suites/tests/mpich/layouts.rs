//! Striping on Lustre, GPFS and BeeGFS, which tests/programs/stand_in imitates. No test names the
//! kind of file system, so each also depends on its detection.
//!
//! `SLACACHE_TEST_LUSTRE_INCLUDE` may name a directory that has `linux/lustre/lustre_user.h`, and
//! `SLACACHE_TEST_BEEGFS_INCLUDE` one that has `beegfs_client.h`. The stand-in then uses those.

use std::collections::{BTreeMap, BTreeSet};
use std::{env, fs};

use slacache_suites::installation::{in_checkout, installed};
use slacache_suites::{Job, Mpi, Program, Scratch, can_pretend_hosts};

use crate::model;

const K: u64 = 1 << 10;
const M: u64 = 1 << 20;
/// The stand-in's Lustre has this many servers.
const ALL_SERVERS: u64 = 6;

/// Each component's start and stripe, and its count of servers, where -1 is all.
type Layout<'a> = &'a [(u64, u64, i64)];
const ONE_SERVER: Layout = &[(0, M, 1)];
/// The third does not start where a stripe of its own does. The model tests' files reach all four.
const PROGRESSIVE: Layout =
    &[(0, 64 * K, 1), (128 * K, 64 * K, 3), (512 * K, 192 * K, 2), (1536 * K, 256 * K, -1)];

fn stand_in() -> Program {
    let mut flags = ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
        .map(String::from)
        .to_vec();
    for system in ["LUSTRE", "BEEGFS"] {
        if let Ok(directory) = env::var(format!("SLACACHE_TEST_{system}_INCLUDE")) {
            flags.extend([format!("-D{system}_HEADER"), "-isystem".into(), directory]);
        }
    }
    let sources = ["calls", "lustre", "beegfs"]
        .map(|name| in_checkout(&format!("tests/programs/stand_in/{name}.c")));
    let flags = Vec::from_iter(flags.iter().map(String::as_str));
    Mpi::default().build("stand_in.so", "/usr/bin/gcc", &flags, &sources)
}

/// Each rank takes `count` turns at `step` bytes of the file, and writes the first `len` of them.
#[derive(Clone, Copy)]
struct Pieces {
    ranks: u64,
    len: u64,
    step: u64,
    count: u64,
}

impl Pieces {
    const FEW: Pieces = Pieces { ranks: 2, len: 1000, step: 1000, count: 1 };

    /// Four ranks write about `size` bytes with no gaps.
    fn filling(size: u64, len: u64) -> Pieces {
        Pieces { ranks: 4, len, step: len, count: size / 4 / len }
    }

    fn file(self) -> Vec<u8> {
        let turns = (self.ranks * self.count) as usize;
        let (len, step) = (self.len as usize, self.step as usize);
        let size = turns * step - (step - len);
        let mut bytes = Vec::from_iter(1..=251).repeat(size / 251 + 1);
        bytes.truncate(size);
        bytes.chunks_mut(step).for_each(|turn| turn[len..].fill(0));
        bytes
    }
}

/// An imitated file system, in which new files get `layout`.
struct Site {
    scratch: Scratch,
    kind: &'static str,
    layout: String,
}

impl Site {
    fn new(kind: &'static str, layout: Layout) -> Site {
        let scratch = Scratch::default();
        for directory in ["home", "state"] {
            fs::create_dir(scratch.path(directory)).unwrap();
        }
        let text = |(start, stripe, count): &_| format!("{}:{}:{count}", start / K, stripe / K);
        Site { scratch, kind, layout: Vec::from_iter(layout.iter().map(text)).join(",") }
    }

    fn job(&self, program: &Program, ranks: usize) -> Job<'_> {
        // After what a launcher has preloaded.
        let preload = r#"LD_PRELOAD=${LD_PRELOAD:+$LD_PRELOAD:}$0 exec "$@""#;
        Job::new(&self.scratch, program, ranks)
            .under(&["sh", "-c", preload, stand_in().path().to_str().unwrap()])
            .env("STAND_IN_TYPE", self.kind)
            .env("STAND_IN_HOME", fs::canonicalize(self.scratch.path("home")).unwrap())
            .env("STAND_IN_STATE", self.scratch.path("state"))
            .env("STAND_IN_LAYOUT", &self.layout)
    }

    fn writing(&self, mpi: &Mpi, pieces: Pieces) -> Job<'_> {
        let Pieces { ranks, len, step, count } = pieces;
        let name = format!("slacache:{}", self.scratch.path("home/data"));
        let numbers = [len, step, count].map(|number| number.to_string());
        self.job(&mpi.c("layouts"), ranks as usize).arg(name).args(numbers)
    }

    fn small_job(&self, hints: &[&str]) -> Job<'_> {
        self.writing(&Mpi::default(), Pieces::FEW).args(hints)
    }

    /// The stand-in's lines that are writes, or else its others.
    fn log(&self, writes: bool) -> Vec<String> {
        let log = fs::read_to_string(self.scratch.path("state/log")).unwrap();
        log.lines().filter(|line| line.starts_with("write ") == writes).map(String::from).collect()
    }

    /// Checks that the file has the `pieces`, and that one host wrote all those for which
    /// `lock_at` gives the same. Returns how many hosts wrote.
    #[track_caller]
    fn writers<L: Ord>(&self, pieces: Pieces, lock_at: impl Fn(u64) -> L) -> usize {
        assert!(fs::read(self.scratch.path("home/data")).unwrap() == pieces.file(), "wrong bytes");
        let (mut holders, mut written) = (BTreeMap::new(), 0);
        for line in self.log(true) {
            let [_, host, offset, len] = line.split(' ').collect::<Vec<_>>()[..] else { panic!() };
            let [offset, len] = [offset, len].map(|number| number.parse::<u64>().unwrap());
            written += len;
            for at in (offset..offset + len).step_by(64 << 10).chain([offset + len - 1]) {
                let holder = holders.entry(lock_at(at)).or_insert_with(|| host.to_owned());
                assert_eq!(holder, host, "two hosts need the lock on {at} in {}", self.layout);
            }
        }
        assert!(written >= pieces.ranks * pieces.count * pieces.len, "some writes were not seen");
        BTreeSet::from_iter(holders.into_values()).len()
    }
}

/// Unlike [`Job::slow_home`], it leaves the striping to be found.
fn slow(job: Job) -> Job {
    job.setting("hdd_startup", "2ms").setting("hdd_bandwidth", "50M").setting("page_cache", "off")
}

/// Both ranks were told these: `striping_unit`, `striping_factor`, the starting server,
/// `hdd_stripe` and `hdd_servers`. The job warns of nothing.
#[track_caller]
fn assert_striping(job: Job, values: &str) {
    assert_eq!(job.run().assert_no_errors().assert_reported(2, "striping", values).stderr, "");
}

/// The same for a job that has one `warning`.
#[track_caller]
fn assert_striping_despite(warning: &str, job: Job, values: &str) {
    job.run()
        .assert_no_errors()
        .assert_reported(2, "striping", values)
        .assert_one_warning(&[warning]);
}

/// The component and the server that have `offset`.
fn server_at(layout: Layout, offset: u64) -> (u64, u64) {
    let &(start, stripe, count) = layout.iter().rfind(|it| it.0 <= offset).unwrap();
    (start, offset / stripe % count.try_into().unwrap_or(ALL_SERVERS))
}

fn hints_are_applied_from_an_info_and_from_the_hints_file(mpi: &Mpi) {
    let hints = ["striping_factor=3", "striping_unit=131072", "romio_lustre_start_iodevice=2"];
    for from_file in [false, true] {
        let site = Site::new("lustre", PROGRESSIVE);
        let (job, file) = (site.writing(mpi, Pieces::FEW), site.scratch.path("hints"));
        fs::write(&file, hints.join("\n").replace('=', " ") + "\n").unwrap();
        let job = if from_file { job.env("ROMIO_HINTS", file) } else { job.args(hints) };
        assert_striping(job, "131072 3 2 128K 3");
        assert_eq!(site.log(false), ["create delayed", "setstripe size=131072 count=3 offset=2"]);
    }
}

#[test]
fn hints_stripe_a_new_lustre_file() {
    hints_are_applied_from_an_info_and_from_the_hints_file(&Mpi::default());
}

#[test]
fn hints_stripe_a_new_lustre_file_through_the_interposer() {
    hints_are_applied_from_an_info_and_from_the_hints_file(&Mpi::debian("openmpi"));
}

#[test]
fn odd_hints_get_the_nearest_striping_and_the_program_is_told_the_real_one() {
    let site = Site::new("lustre", ONE_SERVER);
    let hints = ["striping_factor=-1", "striping_unit=100000", "start_iodevice=5"];
    assert_striping(site.small_job(&hints), "131072 6 5 128K 6");
    assert_eq!(site.log(false)[1..], ["setstripe size=131072 count=65535 offset=5"]);
}

#[test]
fn file_without_hints_keeps_the_progressive_default_and_later_hints_leave_it_alone() {
    let site = Site::new("lustre", PROGRESSIVE);
    assert_striping(site.small_job(&[]), "262144 6 -1 256K 6");
    // The file now has bytes, and all are in the first component.
    assert_striping(site.small_job(&["striping_factor=2"]), "65536 1 4 64K 1");
    assert_eq!(site.log(false), ["create"]);
}

#[test]
fn layout_is_read_by_ioctl_where_there_is_no_attribute() {
    let site = Site::new("lustre", PROGRESSIVE);
    assert_striping(site.small_job(&[]).env("STAND_IN_CLIENT", "no_xattr"), "262144 6 -1 256K 6");
    let site = Site::new("lustre", &[(0, 2 * M, 3)]);
    assert_striping(site.small_job(&[]).env("STAND_IN_CLIENT", "old"), "2097152 3 4 2M 3");
}

#[test]
fn given_settings_stand_beside_the_real_layout() {
    let site = Site::new("lustre", &[(0, 2 * M, 4)]);
    assert_striping(site.small_job(&["slacache_hdd_servers=9"]), "2097152 4 4 2M 9");
}

#[test]
fn refused_striping_costs_one_warning_and_the_file_is_written() {
    let site = Site::new("lustre", ONE_SERVER);
    let job = site.small_job(&["striping_factor=4"]).env("STAND_IN_REFUSE", "1");
    assert_striping_despite("refused the striping", job, "1048576 1 4 1M 1");
    assert_eq!(site.writers(Pieces::FEW, |_| ()), 1);
}

#[test]
fn starting_server_that_does_not_exist_does_not_cost_the_other_hints() {
    let site = Site::new("lustre", ONE_SERVER);
    let job = site.small_job(&["striping_factor=2", "romio_lustre_start_iodevice=40"]);
    assert_striping_despite("the starting server", job, "1048576 2 4 1M 2");
}

fn write_on_three_hosts(site: &Site, mpi: &Mpi, pieces: Pieces, configure: fn(Job) -> Job) {
    configure(site.writing(mpi, pieces).hosts(3)).run().assert_no_errors();
}

/// Each row names a way that a collective write takes, by the length of its pieces and its job.
macro_rules! one_host_for_each_server {
    ($($name:ident: $mpi:expr, $layout:expr, $piece:expr, $configure:expr => $hosts:expr;)*) => {
        mod each_server_is_written_by_one_host {
            use super::*;
            $(
                #[test]
                fn $name() {
                    if can_pretend_hosts() {
                        let site = Site::new("lustre", $layout);
                        let pieces = Pieces::filling(12 * M, $piece);
                        write_on_three_hosts(&site, &$mpi, pieces, $configure);
                        assert_eq!(site.writers(pieces, |at| server_at($layout, at)), $hosts);
                    }
                }
            )*
        }
    };
}

one_host_for_each_server! {
    with_small_stripes: Mpi::default(), &[(0, 64 * K, 6)], 100_000, slow => 3;
    with_a_count_that_does_not_divide: Mpi::default(), &[(0, M, 5)], 100_000, |job| job => 3;
    with_more_hosts_than_servers: Mpi::default(), &[(0, 128 * K, 2)], 100_000, slow => 2;
    with_stripes_wider_than_a_round: Mpi::default(), &[(0, 2 * M, 4)], 1000,
        |job| slow(job).arg("cb_buffer_size=1048576").setting("memory", "1M") => 3;
    with_the_widest_stripe: Mpi::default(), &[(0, 4096 * M - 64 * K, 2)], 100_000, slow => 1;
    where_ranks_do_not_interleave: Mpi::default(), &[(0, M, 4)], 3 * M - 1000, |job| job => 3;
    in_each_component: Mpi::default(), PROGRESSIVE, 100_000, slow => 3;
    with_no_service: Mpi::default(), PROGRESSIVE, 100_000,
        |job| slow(job).setting("service", "off") => 3;
    through_the_interposer: Mpi::debian("openmpi"), PROGRESSIVE, 100_000, slow => 3;
}

/// Where each host sees only its own locks, that would undo the other's write.
#[test]
fn no_host_fills_gaps_across_the_stripes_of_another() {
    const LAYOUT: Layout = &[(0, 64 * K, 3)];
    if can_pretend_hosts() {
        let site = Site::new("lustre", LAYOUT);
        let pieces = Pieces { ranks: 4, len: 900, step: 1000, count: 1000 };
        // Start-ups this long make it worth filling a gap of two stripes.
        let configure: fn(Job) -> Job =
            |job| slow(job).setting("hdd_startup", "50ms").record_stats();
        write_on_three_hosts(&site, &Mpi::default(), pieces, configure);
        assert_eq!(site.writers(pieces, |at| server_at(LAYOUT, at)), 3);
        assert!(site.scratch.stats()[0].gaps_filled > 300_000);
    }
}

#[test]
fn no_gpfs_block_is_written_by_two_hosts() {
    if !can_pretend_hosts() {
        return;
    }
    for piece in [100_000, 6 * M - 1000] {
        // Twice a quarter of the collective buffer.
        let configure: fn(Job) -> Job = |job| slow(job).env("STAND_IN_BLOCK", "8388608");
        let site = Site::new("gpfs", &[]);
        let pieces = Pieces::filling(24 * M, piece);
        write_on_three_hosts(&site, &Mpi::default(), pieces, configure);
        assert!(site.writers(pieces, |at| at / (8 * M)) > 1);
    }
}

#[test]
fn no_beegfs_chunk_is_written_by_two_hosts() {
    if can_pretend_hosts() {
        let site = Site::new("beegfs", &[(0, 8 * M, 2)]);
        let configure: fn(Job) -> Job = |job| slow(job).env("STAND_IN_BLOCK", "524288");
        let pieces = Pieces::filling(24 * M, 100_000);
        write_on_three_hosts(&site, &Mpi::default(), pieces, configure);
        assert_eq!(site.writers(pieces, |at| at / (8 * M)), 3);
    }
}

#[test]
fn beegfs_tells_its_chunks_and_targets_or_else_its_block_size_stands_in() {
    let site = Site::new("beegfs", &[(0, 2 * M, 4)]);
    let job = || site.small_job(&[]).env("STAND_IN_BLOCK", "524288");
    assert_striping(job(), "none none none 2M 4");
    assert_striping(job().env("STAND_IN_REFUSE", "1"), "none none none 512K 1");
}

/// Fails unless the stand-in's files were written by all three hosts.
fn assert_three_hosts_wrote(site: &Site) {
    let hosts = site.log(true).into_iter().map(|line| line.split(' ').nth(1).map(String::from));
    assert_eq!(BTreeSet::from_iter(hosts).len(), 3);
}

#[test]
fn progressive_layout_on_three_hosts_matches_the_model() {
    if can_pretend_hosts() {
        let site = Site::new("lustre", PROGRESSIVE);
        let job = slow(site.job(&Program::c("model"), 4).hosts(3)).setting("memory", "1M");
        let home = site.scratch.path("home/data");
        model::with_arguments(job, "slacache", &home, 1700).run().assert_no_errors();
        assert_three_hosts_wrote(&site);
    }
}

#[test]
fn progressive_layout_on_three_hosts_matches_the_concurrent_model() {
    if can_pretend_hosts() {
        let number = |name, default| env::var(name).map_or(default, |it| it.parse().expect(name));
        let first: usize = number("SLACACHE_TEST_SEED", 0);
        let seeds = first..first + number("SLACACHE_TEST_SEEDS", 5);
        let site = Site::new("lustre", PROGRESSIVE);
        let job = site.job(&Program::c("concurrent"), 4).hosts(3).placed();
        let home = format!("slacache:{}", site.scratch.path("home"));
        let job = job.arg(installed("bin/slacache")).arg(home);
        job.args(seeds.map(|seed| seed.to_string())).run().assert_no_errors();
        assert_three_hosts_wrote(&site);
    }
}
