//! A job that is killed after a sync loses nothing that it synced.

use std::path::PathBuf;

use slacache_suites::{Job, Program, Scratch};

use crate::overwrite::{assert_intact, drain, job};

/// Every way of running and dying, each followed by `recover`.
fn killed_jobs(mode: &str, recover: impl Fn(&Scratch, &PathBuf)) {
    for (admit, capacity) in [("all", "64M"), ("selective", "64M"), ("all", "3M")] {
        for victim in ["kill-first", "kill-last"] {
            let scratch = Scratch::default();
            let home = PathBuf::from(scratch.path("data"));
            let job = job(&scratch, &home, victim).ssd_tier().setting("drain", mode);
            let outcome = job.setting("admit", admit).setting("ssd_capacity", capacity).run();
            assert!(!outcome.status.success() && !outcome.stderr.contains("FAILED"), "{outcome}");
            recover(&scratch, &home);
            assert_intact(&home, false);
        }
    }
}

#[test]
fn drain_recovers_a_killed_lazy_job() {
    killed_jobs("lazy", |_, home| _ = drain(home, "".as_ref()).assert_success());
}

#[test]
fn next_open_recovers_a_killed_lazy_job() {
    killed_jobs("lazy", |scratch, _| {
        Job::new(scratch, &Program::c("reopen"), 2)
            .arg(scratch.name("data"))
            .ssd_tier()
            .run()
            .assert_no_errors();
    });
}

#[test]
fn killed_job_needs_no_recovery_by_default() {
    killed_jobs("sync", |_, _| {});
}
