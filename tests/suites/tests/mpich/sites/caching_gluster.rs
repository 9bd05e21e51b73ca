//! Both model tests under `home_type=nfs`, behind real clients that cache: those of GlusterFS.

use std::ops::Range;
use std::time::Duration;

use slacache_suites::installation::{driver, installed};
use slacache_suites::{Cluster, Flash, Job, Outcome, Program, Scratch, run};

use crate::model;

fn run_model(cluster: &Cluster, seed: usize, steps: u32, configure: fn(Job) -> Job) -> Outcome {
    let job = cluster.job(&Program::c("model"), 3).args(["--steps", &steps.to_string()]);
    let job = job.time_limit(Duration::from_secs(5) * steps).setting("home_type", "nfs");
    configure(model::with_arguments(job, &driver(), &cluster.path("data"), seed)).run()
}

fn check_model(steps: u32) {
    let Some(cluster) = Cluster::with_client_caches(2, Flash::Shared) else { return };
    let configurations: [fn(Job) -> Job; 4] =
        [|job| job, |job| job.tiny_limits(), |job| job.setting("service", "off"), model::lazy];
    for (index, configure) in configurations.into_iter().enumerate() {
        run_model(&cluster, 1800 + index, steps, configure).assert_no_errors();
    }
    assert!(cluster.stats().iter().all(|close| close.home_type == "nfs"));
}

fn check_concurrent(seeds: Range<usize>) {
    let Some(cluster) = Cluster::with_client_caches(2, Flash::Shared) else { return };
    for first in seeds.clone().step_by(10) {
        let job = cluster.job(&Program::c("concurrent"), 4).placed().setting("home_type", "nfs");
        let job = job.arg(installed("bin/slacache")).arg(cluster.name(""));
        job.args((first..seeds.end.min(first + 10)).map(|seed| seed.to_string()))
            .run()
            .assert_no_errors();
    }
}

#[test]
fn random_calls_match_the_model() {
    check_model(40);
}

#[test]
fn ranks_that_share_blocks_lose_no_write() {
    check_concurrent(0..8);
}

/// In this seed, one rank often waits for a shared lock that overlaps another's lease.
#[test]
fn shared_lock_that_had_to_wait_is_granted_beside_other_shared_ones() {
    check_concurrent(49..50);
}

#[test]
#[ignore = "slow: make test-full"]
fn long_runs_match_both_models() {
    check_model(400);
    check_concurrent(8..200);
}

#[test]
fn all_hosts_open_the_file_that_has_the_name_now() {
    let Some(cluster) = Cluster::with_client_caches(2, Flash::Shared) else { return };
    let scratch = Scratch::default();
    // Each host in turn still knows the name as that of a file which the other has moved away.
    let (name, old) = (cluster.path("data"), cluster.path("old"));
    let turn = |rank: usize| {
        let version = rank + 2;
        format!(
            "{rank} run mv {name} {old}{rank} && touch {name}\n-1 barrier\n-1 open\n\
                 0 write 0 10 {version}\n1 write 5000000 10 {version}\n-1 close\n-1 barrier\n\
                 -1 run test ! -s {old}{rank}\n-1 open\n-1 resize 0\n-1 close\n-1 barrier\n"
        )
    };
    let script = format!("-1 open\n-1 close\n-1 barrier\n{}{}", turn(0), turn(1));
    std::fs::write(scratch.path("script"), script).unwrap();
    let job = cluster
        .job(&Program::c("scripted"), 2)
        .args([scratch.path("script"), cluster.name("data")]);
    super::assert_unharmed(&job.setting("home_type", "nfs").setting("service", "off").run());
}

/// A test of the cluster: its caches do hide one host's changes from the other.
#[test]
fn clients_remember_missing_names_and_old_sizes() {
    let Some(cluster) = Cluster::with_client_caches(2, Flash::Shared) else { return };
    let holds = |host, script: &str| {
        let mut shell = cluster.command(host, "sh");
        run(shell.args(["-c", &format!("cd \"$0\" && {script}"), &cluster.path("")]))
            .status
            .success()
    };
    assert!(holds(1, "touch empty && test ! -s empty && test ! -e new"));
    assert!(holds(0, "echo more >empty && touch new"));
    assert!(holds(1, "test ! -s empty && test ! -e new"));
}
