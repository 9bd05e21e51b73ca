//! Runs the concurrent model test, tests/programs/concurrent. A seed picks the ranks, hosts and home
//! here, and the settings and calls there. Seeds with the same setup share a job.
//!
//! `SLACACHE_TEST_SEED` is the first seed, and `SLACACHE_TEST_SEEDS` says how many to run.

use std::process::ExitStatus;
use std::sync::Mutex;
use std::time::Duration;
use std::{env, fmt, thread};

use slacache_suites::installation::{driver, installed};
use slacache_suites::{Job, Mpi, Scratch, Stats, can_pretend_hosts};
use slacache_testbed::{Figures, Testbed};

#[derive(Clone, Copy, Debug)]
enum Home {
    /// The scratch directory, which most seeds declare slow.
    Local,
    /// Emulated disks. A write to them lasts long enough for other ranks to act meanwhile.
    Emulated,
}

#[derive(Clone, Copy, Debug)]
struct Setup {
    ranks: usize,
    hosts: usize,
    home: Home,
}

/// Seeds take these in turn. With more ranks than hosts, some share a stage and others do not.
const SETUPS: [Setup; 10] = [
    Setup { ranks: 3, hosts: 1, home: Home::Emulated },
    Setup { ranks: 3, hosts: 2, home: Home::Emulated },
    Setup { ranks: 4, hosts: 1, home: Home::Local },
    Setup { ranks: 4, hosts: 2, home: Home::Local },
    Setup { ranks: 4, hosts: 1, home: Home::Emulated },
    Setup { ranks: 4, hosts: 2, home: Home::Emulated },
    Setup { ranks: 2, hosts: 1, home: Home::Local },
    Setup { ranks: 5, hosts: 3, home: Home::Emulated },
    Setup { ranks: 3, hosts: 1, home: Home::Local },
    Setup { ranks: 6, hosts: 4, home: Home::Local },
];

const QUICK_SEEDS: usize = 60;
/// Keeps a job far below the time at which it counts as hung.
const SEEDS_IN_A_JOB: usize = 20;

/// Seeds of one setup.
struct Batch {
    setup: Setup,
    seeds: Vec<usize>,
}

struct Failure {
    seed: usize,
    setup: Setup,
    configuration: String,
    status: ExitStatus,
    stderr: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Failure { seed, setup, configuration, status, stderr } = self;
        writeln!(formatter, "--- SLACACHE_TEST_SEED={seed} SLACACHE_TEST_SEEDS=1: {setup:?}")?;
        writeln!(formatter, "{configuration}\n{}\n{status}", stderr.trim_end())
    }
}

#[derive(Default)]
struct Results {
    failures: Vec<Failure>,
    closes: Vec<Stats>,
}

fn variable(name: &str) -> Option<usize> {
    env::var(name).ok().map(|text| text.parse().expect(name))
}

fn batches(count: usize, wanted: impl Fn(&Setup) -> bool) -> Vec<Batch> {
    let first = variable("SLACACHE_TEST_SEED").unwrap_or(0);
    let range = first..first + variable("SLACACHE_TEST_SEEDS").unwrap_or(count);
    let mut batches = Vec::new();
    for (index, &setup) in SETUPS.iter().enumerate().filter(|(_, setup)| wanted(setup)) {
        let seeds: Vec<_> = range.clone().filter(|seed| seed % SETUPS.len() == index).collect();
        let chunks = seeds.chunks(SEEDS_IN_A_JOB);
        batches.extend(chunks.map(|seeds| Batch { setup, seeds: seeds.into() }));
    }
    batches
}

/// Runs `seeds` in one job, up to the first that fails. Returns how many it has run.
fn run_job(mpi: &Mpi, setup: Setup, seeds: &[usize], results: &Mutex<Results>) -> usize {
    let scratch = Scratch::default();
    // A short start-up leaves time for more calls, and is still far longer than a staged write.
    let figures = Figures { hdd_startup: Duration::from_micros(100), ..Figures::default() };
    let testbed = match setup.home {
        Home::Local => None,
        Home::Emulated => Testbed::mount_or_skip(&figures),
    };
    let home = testbed.as_ref().map_or_else(|| scratch.root().into(), Testbed::pfs);
    // Each seed turns off the directories and the plan that it does not want.
    let outcome = Job::new(&scratch, &mpi.c("concurrent"), setup.ranks)
        .hosts(setup.hosts)
        .placed()
        .record_stats()
        .arg(installed("bin/slacache"))
        .arg(format!("{}:{}", driver(), home.display()))
        .args(seeds.iter().map(usize::to_string))
        .run();

    let line = |start: String| outcome.stdout.lines().find(|line| line.starts_with(&start));
    let failed = seeds.iter().position(|seed| line(format!("seed {seed} passed")).is_none());
    let Some(index) = failed else {
        outcome.assert_no_errors();
        // Other drivers keep no statistics.
        if driver() == "slacache" {
            let closes = scratch.stats();
            assert!(closes.iter().any(|close| close.nodes == setup.hosts), "{setup:?}\n{outcome}");
            results.lock().unwrap().closes.extend(closes);
        }
        return seeds.len();
    };
    let seed = seeds[index];
    let configuration = line(format!("seed {seed}:")).unwrap_or_default().into();
    let failure =
        Failure { seed, setup, configuration, status: outcome.status, stderr: outcome.stderr };
    results.lock().unwrap().failures.push(failure);
    index + 1
}

/// Goes on after a failure, since the seeds that fail together show what a race depends on.
fn check(mpi: &Mpi, batches: Vec<Batch>, jobs_at_once: usize) {
    let count: usize = batches.iter().map(|batch| batch.seeds.len()).sum();
    let (queue, results) = (Mutex::new(batches), Mutex::new(Results::default()));
    let next = || queue.lock().unwrap().pop();
    thread::scope(|scope| {
        for _ in 0..jobs_at_once {
            scope.spawn(|| {
                while let Some(Batch { setup, seeds }) = next() {
                    let mut done = 0;
                    while done < seeds.len() {
                        done += run_job(mpi, setup, &seeds[done..], &results);
                    }
                }
            });
        }
    });

    let Results { mut failures, closes } = results.into_inner().unwrap();
    failures.sort_by_key(|failure| failure.seed);
    let report: String = failures.iter().map(Failure::to_string).collect();
    assert!(failures.is_empty(), "{report}{} of {count} seeds failed", failures.len());
    // A few seeds may all leave the SSD tier out.
    if driver() == "slacache" && count >= QUICK_SEEDS / 2 {
        assert!(closes.iter().any(|close| close.drained > 0), "no write went through flash");
    }
}

#[test]
fn ranks_that_share_blocks_on_one_host_lose_no_write() {
    check(&Mpi::default(), batches(QUICK_SEEDS, |setup| setup.hosts == 1), 1);
}

#[test]
fn ranks_that_share_blocks_on_several_hosts_lose_no_write() {
    if can_pretend_hosts() {
        check(&Mpi::default(), batches(QUICK_SEEDS, |setup| setup.hosts > 1), 1);
    }
}

#[test]
#[ignore = "slow: make test-full"]
fn ranks_that_share_blocks_lose_no_write_in_a_thousand_seeds() {
    let has_hosts = can_pretend_hosts();
    // A job spends much of its time waiting for the disks.
    check(&Mpi::default(), batches(1000, |setup| setup.hosts == 1 || has_hosts), 3);
}

#[test]
fn ranks_that_share_blocks_lose_no_write_through_the_interposer() {
    let has_hosts = can_pretend_hosts();
    for mpi in Mpi::DEBIAN.map(Mpi::debian) {
        check(&mpi, batches(SETUPS.len(), |setup| setup.hosts == 1 || has_hosts), 1);
    }
}

#[test]
#[ignore = "slow: make test-full"]
fn ranks_that_share_blocks_lose_no_write_through_the_interposer_in_200_seeds() {
    let has_hosts = can_pretend_hosts();
    for mpi in Mpi::DEBIAN.map(Mpi::debian) {
        check(&mpi, batches(200, |setup| setup.hosts == 1 || has_hosts), 2);
    }
}
