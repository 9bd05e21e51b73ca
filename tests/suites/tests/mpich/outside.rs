//! Cached data is never stale: what another program does to the home file shows at the next sync
//! or open.

use slacache_suites::{Job, Program, Scratch};

#[track_caller]
fn check(scenario: &str, configure: impl Fn(Job) -> Job) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &Program::c("outside"), 3).args([scenario, &scratch.name("data")]);
    configure(job).run().assert_no_errors();
}

#[test]
fn sync_shows_a_change_to_data_in_memory() {
    check("sync", |job| job.slow_home());
}

#[test]
fn sync_shows_a_change_to_data_on_flash() {
    check("sync", |job| job.every_stage());
}

#[test]
fn sync_of_a_read_only_file_shows_a_change() {
    check("sync-read-only", |job| job.every_stage());
}

#[test]
fn reopening_shows_a_change_to_data_in_memory() {
    check("reopen", |job| job.slow_home());
}

#[test]
fn reopening_shows_a_change_to_data_on_flash() {
    check("reopen", |job| job.every_stage());
}
