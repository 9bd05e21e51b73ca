//! Jobs on several hosts over GlusterFS, with flash that all of them mount and with flash that each
//! has to itself.

use std::time::Duration;

use slacache_suites::installation::{driver, installed};
use slacache_suites::{Cluster, Flash, Job, Program, run};

use crate::model;

#[track_caller]
fn assert_recognised(cluster: &Cluster, hosts: usize, flash: Flash) {
    if driver() == "slacache" {
        let closes = cluster.stats();
        assert!(closes.iter().all(|close| close.nodes == hosts), "{closes:?}");
        let shapes: Vec<_> = closes.iter().filter_map(|close| close.flash_shape).collect();
        assert!(!shapes.is_empty() && shapes.iter().all(|&shape| shape == flash), "{shapes:?}");
    }
}

fn model<'a>(cluster: &'a Cluster, ranks: usize, driver: &str, seed: usize, steps: u32) -> Job<'a> {
    let job = cluster.job(&Program::c("model"), ranks).args(["--steps", &steps.to_string()]);
    // A step can be thousands of small requests, and each is a round trip to GlusterFS.
    let job = job.time_limit(Duration::from_secs(5) * steps);
    model::with_arguments(job, driver, &cluster.path("data"), seed)
}

fn check_model(hosts: usize, flash: Flash, steps: u32, configure: fn(Job) -> Job) {
    let Some(cluster) = Cluster::start(hosts, flash) else { return };
    let seed = 900 + 10 * hosts + flash as usize;
    // Some hosts get two ranks and some one.
    configure(model(&cluster, hosts + 1, &driver(), seed, steps)).run().assert_no_errors();
    assert_recognised(&cluster, hosts, flash);
}

fn immediate(job: Job) -> Job {
    job.every_stage()
}

fn after_sync(job: Job) -> Job {
    model::sync_visibility(job.every_stage())
}

/// `slacache-bench` checks the file with POSIX reads, and fails on any wrong byte.
fn check_btio(hosts: usize, flash: Flash) {
    let Some(cluster) = Cluster::start(hosts, flash) else { return };
    let bench = Program::at(installed("bin/slacache-bench"));
    for visibility in ["immediate", "sync"] {
        for arguments in [
            "btio --edge 12 --dumps 2 --subtype simple",
            "btio --edge 32 --dumps 5",
            "btio --edge 32 --dumps 5 --read",
        ] {
            let job = cluster.job(&bench, 4).args(arguments.split(' ')).arg(cluster.name("data"));
            let outcome = job.every_stage().setting("visibility", visibility).record_stats().run();
            assert!(outcome.assert_success().stdout.contains("verified"), "{outcome}");
        }
    }
    assert_recognised(&cluster, hosts, flash);
}

const SHORT: u32 = 60;
const LONG: u32 = 600;

macro_rules! on_clusters {
    ($($module:ident: $hosts:literal, $flash:ident;)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn immediate_visibility_matches_the_model() {
                check_model($hosts, Flash::$flash, SHORT, immediate);
            }

            #[test]
            fn sync_visibility_matches_the_model() {
                check_model($hosts, Flash::$flash, SHORT, after_sync);
            }

            #[test]
            #[ignore = "slow: make test-full"]
            fn long_runs_match_the_model() {
                for configure in [immediate, after_sync, model::lazy] {
                    check_model($hosts, Flash::$flash, LONG, configure);
                }
            }

            #[test]
            fn btio_writes_and_reads_every_byte() {
                check_btio($hosts, Flash::$flash);
            }
        }
    )*};
}

on_clusters! {
    two_hosts_shared_flash: 2, Shared;
    two_hosts_local_flash: 2, Local;
    four_hosts_shared_flash: 4, Shared;
    four_hosts_local_flash: 4, Local;
}

/// A test of the cluster: its mounts are coherent enough for ROMIO's own driver. client.vol says
/// why each host has only one rank.
#[test]
fn ufs_matches_the_model() {
    let Some(cluster) = Cluster::with_slow_close(3, Flash::Shared) else { return };
    model(&cluster, 3, "ufs", 920, SHORT).run().assert_no_errors();
}

#[test]
fn a_slow_close_of_the_new_file_hides_no_write_from_a_host_with_two_ranks() {
    let Some(cluster) = Cluster::with_slow_close(2, Flash::Shared) else { return };
    immediate(model(&cluster, 3, "slacache", 920, SHORT)).run().assert_no_errors();
}

#[test]
fn hosts_share_their_flash_only_if_asked_and_never_their_memory() {
    for (flash, is_shared) in [(Flash::Shared, true), (Flash::Local, false)] {
        let Some(cluster) = Cluster::start(2, flash) else { return };
        let on_flash = format!("{}/mark", cluster.ssd_dirs().split_once(',').unwrap().0);
        let marks =
            [(&*cluster.path("mark"), true), (&on_flash, is_shared), ("/dev/shm/mark", false)];
        for (mark, expected) in marks {
            run(cluster.command(0, "touch").arg(mark)).assert_success();
            let seen = run(cluster.command(1, "test").args(["-e", mark])).status.success();
            assert_eq!(seen, expected, "{mark} with {flash:?} flash");
        }
    }
}
