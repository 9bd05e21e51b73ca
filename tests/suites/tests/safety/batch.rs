//! What a batch system limits: cores, address space and memory.

use std::fs;

use slacache_suites::{Job, Outcome, Program, Scratch, note_skipped};

use crate::limits::works;
use crate::script::pattern;

pub const RANKS: usize = 4;
const MIB: usize = 1 << 20;

/// A run of `tests/programs/batch.c`.
#[derive(Clone, Copy)]
pub struct Work {
    pub files: usize,
    /// For each rank and file.
    pub mib: usize,
    pub option: &'static str,
}

impl Work {
    pub const SMALL: Work = Work { files: 1, mib: 1, option: "" };

    /// Runs it on a slow home, and checks its files.
    #[track_caller]
    pub fn run(self, scratch: &Scratch, configure: impl FnOnce(Job) -> Job) -> Outcome {
        let job = Job::new(scratch, &Program::c("batch"), RANKS).arg(scratch.name("data"));
        let job = job.args([&self.files.to_string(), &self.mib.to_string(), self.option]);
        let outcome = configure(job.slow_home()).run();
        outcome.assert_no_errors();
        let sharers = if self.option == "alone" { 1 } else { RANKS };
        for file in 0..self.files * RANKS / sharers {
            let expected = pattern(0, sharers * self.mib * MIB, file % self.files);
            let content = fs::read(scratch.path(&format!("data.{file}"))).unwrap();
            assert!(content == expected, "file {file} is wrong\n{outcome}");
        }
        outcome
    }
}

fn numbers(outcome: &Outcome, key: &str) -> impl Iterator<Item = usize> {
    (0..RANKS).map(move |rank| outcome.reported(rank, key).parse().unwrap())
}

/// Asserts that the first rank has helpers, and that all helpers have these `cores`.
#[track_caller]
fn assert_helpers_on(outcome: &Outcome, cores: &str) {
    assert_ne!(outcome.reported(0, "helper_cores"), "", "{outcome}");
    let mut all =
        (0..RANKS).flat_map(|rank| outcome.reported(rank, "helper_cores").split_whitespace());
    assert!(all.all(|found| found == cores), "not all helpers are on {cores}\n{outcome}");
}

/// Whether the ranks can be dealt to cores 0 and 1. If not, says why the test is skipped.
fn has_two_cores() -> bool {
    ["0", "1"].into_iter().all(|core| works(&["taskset", "-c", core], &["true"]))
}

#[test]
fn helpers_of_a_bound_rank_run_on_all_of_the_jobs_cores() {
    let script = r#"exec taskset -c $((${PMI_RANK:-$OMPI_COMM_WORLD_RANK} % 2)) "$@""#;
    if !has_two_cores() {
        return;
    }
    // A parent of its own hides the other ranks from each, so only the open can tell of them.
    let hidden = ["sh", "-c", r#""$@"; exit"#, "sh"];
    for (option, parent) in [("", &hidden[..]), ("alone", &["env"])] {
        if option == "alone" && !fs::exists("/proc/thread-self/children").unwrap() {
            return note_skipped("this kernel does not list a process's children");
        }
        let outcome = Work { option, ..Work::SMALL }.run(&Scratch::default(), |job| {
            job.every_stage()
                .under(&["sh", "-c", script, "sh"])
                .under(parent)
                .within(&["taskset", "-c", "0,1"])
        });
        assert_helpers_on(&outcome, "0-1");
        assert_eq!([0, 1].map(|rank| outcome.reported(rank, "own_cores")), ["0", "1"]);
    }
}

#[test]
fn helpers_take_no_core_that_the_job_lacks() {
    if has_two_cores() {
        let one = ["taskset", "-c", "1"];
        assert_helpers_on(&Work::SMALL.run(&Scratch::default(), |job| job.within(&one)), "1");
        // With no cpuset, the launcher's cores may be the whole of a shared machine.
        if let Some(outcome) = in_cgroup("true", Work::SMALL, |job| job.under(&one)) {
            assert_helpers_on(&outcome, "1");
        }
    }
}

#[test]
fn helpers_also_take_the_cores_that_a_cpuset_has_set_aside_for_the_launcher() {
    // The machine seems to have four cores, of which the job has two.
    let files = "echo 0-1 >cpuset.cpus.effective; echo 0-3 >online
        mount --bind online /sys/devices/system/cpu/online";
    let on_one = ["taskset", "-c", "1"];
    if has_two_cores()
        && let Some(outcome) = in_cgroup(files, Work::SMALL, |job| job.under(&on_one))
        && let Some(confined) = in_cgroup(files, Work::SMALL, |job| job.within(&on_one))
    {
        assert_helpers_on(&outcome, "0-1");
        assert_helpers_on(&confined, "1");
    }
}

#[test]
fn an_open_maps_little_of_its_memory() {
    let outcome = Work { files: 8, ..Work::SMALL }.run(&Scratch::default(), |job| job);
    // One file's pool is 264 MiB, and ROMIO takes 16. The leader also has an arena of `malloc` for each mover.
    let mapped: Vec<_> = numbers(&outcome, "mapped_by_opens").collect();
    assert!(mapped[0] < 1024 * MIB && mapped[1] < 8 * 32 * MIB, "{outcome}");
}

#[test]
fn many_files_are_usable_under_a_limit_on_address_space() {
    let scratch = Scratch::default();
    let outcome = Work { files: 32, ..Work::SMALL }.run(&scratch, |job| {
        job.every_stage().record_stats().under(&["prlimit", "--as=4294967296", "--nofile=4096"])
    });
    assert_eq!(outcome.stderr, "");
    // The pools may take a quarter of the limit, and tables, threads and MPI about as much again.
    assert!(numbers(&outcome, "peak_mapped").all(|bytes| bytes < 3072 * MIB), "{outcome}");
    assert!(scratch.stats().iter().all(|it| it.nodes == 1 && it.flash_written > 0));
}

#[test]
fn a_pool_that_cannot_be_mapped_stays_small_and_loses_nothing() {
    // The second file has only its first frames mapped when the room runs out.
    let work = Work { files: 2, mib: 12, option: "crowd" };
    let limited = work.run(&Scratch::default(), |job| job.under(&["prlimit", "--as=2147483648"]));
    let late = Work { option: "tighten", ..work }.run(&Scratch::default(), |job| job);
    assert_eq!([limited.stderr, late.stderr], ["", ""]);
}

const LIMIT: usize = 160 * MIB;

/// Runs `work` where the shell commands `files` have filled an empty `/sys/fs/cgroup`, unless that
/// cannot be done here. They find the limit in `$limit`.
fn in_cgroup(files: &str, work: Work, configure: impl FnOnce(Job) -> Job) -> Option<Outcome> {
    let script = format!(
        r#"set -e; mount -t tmpfs none /sys/fs/cgroup; (cd /sys/fs/cgroup; limit={LIMIT}; {files}); exec "$@""#
    );
    let wrapper = ["unshare", "-rm", "sh", "-c", &script, "sh"];
    let run = || work.run(&Scratch::default(), |job| configure(job).within(&wrapper));
    works(&wrapper, &["true"]).then(run)
}

const VERSION_2: &str = "echo $limit >memory.max; echo max >memory.high";
/// At the process's own place, if it has one.
const VERSION_1: &str =
    "own=memory/$(sed -n 's/^[0-9]*:memory://p' /proc/self/cgroup); mkdir -p $own
    echo 9223372036854771712 >memory/memory.limit_in_bytes
    echo $limit >$own/memory.limit_in_bytes; echo 1000000 >$own/memory.usage_in_bytes";

#[test]
fn summed_resident_size_stays_under_the_cgroups_limit() {
    let one = Work { files: 1, mib: 24, option: "" };
    let cases = [
        (VERSION_2, one),
        (VERSION_1, Work { files: 4, mib: 6, ..one }),
        (VERSION_2, Work { option: "alone", ..one }),
    ];
    for (files, work) in cases {
        let Some(outcome) = in_cgroup(files, work, |job| job.ssd_tier()) else { return };
        assert!(numbers(&outcome, "peak_resident").sum::<usize>() < LIMIT, "{outcome}");
        assert!(outcome.stderr.is_empty() && outcome.reported(0, "memory") != "0", "{outcome}");
    }
}

#[test]
fn files_that_the_cgroup_has_no_room_for_do_without_the_ssd_tier() {
    let work = Work { files: 40, ..Work::SMALL };
    let Some(outcome) = in_cgroup(VERSION_2, work, |job| job.every_stage()) else { return };
    assert!(numbers(&outcome, "peak_resident").sum::<usize>() < LIMIT, "{outcome}");
    outcome.assert_one_warning(&["cgroup", "SSD tier"]);
}

#[test]
fn a_given_memory_is_cut_to_the_cgroups_limit_with_one_warning() {
    let work = Work { files: 2, ..Work::SMALL };
    let Some(outcome) = in_cgroup(VERSION_2, work, |job| job.setting("memory", "1G")) else {
        return;
    };
    outcome.assert_one_warning(&["memory is 1", "cgroup"]);
    let shown = outcome.reported(0, "memory");
    outcome.assert_reported(RANKS, "memory", shown);
    let (number, unit) = shown.split_at(shown.len() - 1);
    let bytes = number.parse::<usize>().unwrap() << (10 * (1 + "KMG".find(unit).unwrap()));
    assert!(RANKS * bytes < LIMIT / 2, "{outcome}");
}

#[test]
fn ranks_agree_on_the_memory_although_only_one_was_given_it() {
    let script =
        r#"[ ${PMI_RANK:-$OMPI_COMM_WORLD_RANK} != 1 ] || export SLACACHE_MEMORY=64M; exec "$@""#;
    let wrapper = ["sh", "-c", script, "sh"];
    let Some(outcome) = in_cgroup(VERSION_2, Work::SMALL, |job| job.under(&wrapper)) else {
        return;
    };
    assert_ne!(outcome.reported(0, "memory"), "64M");
    outcome.assert_reported(RANKS, "memory", outcome.reported(0, "memory"));
}

#[test]
fn a_cgroup_without_a_limit_leaves_the_memory_alone() {
    let Some(outcome) = in_cgroup("echo max >memory.max", Work::SMALL, |job| job) else { return };
    outcome.assert_reported(RANKS, "memory", "64M");
}
