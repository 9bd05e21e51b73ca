//! What an open needs, and what a close or the end of a program leaves behind.

use std::fs;

use slacache_suites::{Job, Program, Scratch};

use crate::roundtrip::{self, FILE};

fn assert_deleted_on_close(configure: impl Fn(Job) -> Job) {
    let scratch = Scratch::default();
    let job = configure(roundtrip::job(&scratch)).arg("--delete-on-close");
    job.run().assert_no_errors();
    assert!(!fs::exists(scratch.path(FILE)).unwrap());
}

#[test]
fn delete_on_close_removes_the_file() {
    assert_deleted_on_close(|job| job);
}

#[test]
fn delete_on_close_removes_a_file_with_undrained_data() {
    assert_deleted_on_close(|job| job.every_stage().setting("drain", "lazy"));
}

fn assert_kept_without_close(configure: impl Fn(Job) -> Job) {
    let scratch = Scratch::default();
    let job = configure(roundtrip::job(&scratch)).arg("--no-close");
    job.run().assert_no_errors();
    roundtrip::assert_home_complete(&scratch);
}

#[test]
fn finalize_without_close_keeps_staged_writes() {
    assert_kept_without_close(|job| job.slow_home());
}

#[test]
fn finalize_without_close_keeps_writes_on_flash() {
    assert_kept_without_close(|job| job.every_stage());
}

#[test]
fn a_missing_ssd_directory_costs_one_warning_and_no_data() {
    let scratch = Scratch::default();
    let missing = scratch.path("unmounted/ssd");
    let job = roundtrip::job(&scratch).every_stage();
    let outcome = job.setting("ssd_dirs", &missing).run();
    outcome.assert_no_errors();
    roundtrip::assert_home_complete(&scratch);
    outcome.assert_one_warning(&[&missing]);
}

fn assert_no_leftovers(configure: impl Fn(Job) -> Job) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &Program::c("leftovers"), 3)
        .args([scratch.name("first"), scratch.name("second")]);
    configure(job).run().assert_no_errors();
}

#[test]
fn the_last_close_leaves_no_thread_or_descriptor() {
    assert_no_leftovers(|job| job);
}

#[test]
fn the_last_close_leaves_no_thread_or_descriptor_of_the_ssd_tier() {
    assert_no_leftovers(|job| job.every_stage().record_stats());
}
