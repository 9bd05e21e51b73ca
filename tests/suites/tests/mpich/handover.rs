//! A file that one job leaves on flash, and that the next opens on another host.

use slacache_suites::installation::installed;
use slacache_suites::{Cluster, Flash, Job, Outcome, Program, run};

use crate::opens::{assert_pieces, holds_pieces};

const RANKS: usize = 2;

fn job<'a>(cluster: &'a Cluster, hosts: &[usize], action: &str, version: u8) -> Job<'a> {
    let job = cluster.job_on(hosts.iter().copied(), &Program::c("handover"), RANKS);
    job.args([&cluster.name("data"), action, &version.to_string()])
}

fn lazy(job: Job) -> Job {
    job.every_stage().setting("drain", "lazy")
}

/// Leaves version 1 in the home file, and version 0 on the flash of host 0.
fn leave_undrained(flash: Flash) -> Option<Cluster> {
    let cluster = Cluster::start(2, flash)?;
    // A job that a busy machine stalls counts as quiet, and is drained before its close.
    for _ in 0..10 {
        job(&cluster, &[1], "write", 1).run().assert_no_errors();
        lazy(job(&cluster, &[0], "write", 0)).run().assert_no_errors();
        if !holds_pieces(&cluster.copy_out(1, "data")) {
            return Some(cluster);
        }
    }
    panic!("drain=lazy left nothing on flash");
}

fn drain_on(cluster: &Cluster, host: usize, file: Option<String>) -> Outcome {
    let mut drain = cluster.command(host, installed("bin/slacache"));
    run(drain.env("SLACACHE_SSD_DIRS", cluster.ssd_dirs()).arg("drain").args(file))
}

#[test]
fn an_open_that_cannot_reach_undrained_data_names_the_host_that_has_it() {
    let Some(cluster) = leave_undrained(Flash::Local) else { return };
    let advice = [&*Cluster::host_name(0), "slacache drain"];
    let configurations: [fn(Job) -> Job; 3] = [|job| job, |job| job.every_stage(), lazy];
    for configure in configurations {
        for action in ["read", "write"] {
            let outcome = configure(job(&cluster, &[1], action, 2)).run();
            outcome.assert_reported(RANKS, "class", "MPI_ERR_IO").assert_message(RANKS, &advice);
        }
    }
    let refusal = drain_on(&cluster, 1, Some(cluster.path("data")));
    assert_eq!(refusal.assert_stderr(&advice).status.code(), Some(1), "{refusal}");

    drain_on(&cluster, 0, None).assert_success();
    assert_pieces(&cluster.copy_out(1, "data"));
    lazy(job(&cluster, &[1], "read", 0)).run().assert_no_errors();
}

#[test]
fn a_job_that_includes_the_host_with_the_undrained_data_sends_it_home() {
    let Some(cluster) = leave_undrained(Flash::Local) else { return };
    job(&cluster, &[1, 0], "read", 0).run().assert_no_errors();
    assert_pieces(&cluster.copy_out(1, "data"));
}

#[test]
fn on_shared_flash_any_host_takes_undrained_data_over() {
    let Some(cluster) = leave_undrained(Flash::Shared) else { return };
    lazy(job(&cluster, &[1], "read", 0)).run().assert_no_errors();
    drain_on(&cluster, 1, None).assert_success();
    assert_pieces(&cluster.copy_out(0, "data"));
}

#[test]
fn copies_on_flash_are_not_used_after_another_host_has_written_the_file() {
    for flash in [Flash::Shared, Flash::Local] {
        let Some(cluster) = Cluster::start(2, flash) else { return };
        for version in 0..2 {
            job(&cluster, &[1], "write", version).every_stage().run().assert_no_errors();
            for _ in 0..2 {
                let job = job(&cluster, &[0, 1], "read", version).every_stage();
                job.record_stats().run().assert_no_errors();
            }
        }
        let closes = cluster.stats();
        assert!(closes.iter().all(|close| close.flash_shape == Some(flash)), "{closes:?}");
        assert!(closes.iter().any(|close| close.flash_read > 0), "{closes:?}");
    }
}
