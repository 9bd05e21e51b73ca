//! Every kind of read counts only what the file has, and leaves the rest of its buffer alone.

use slacache_suites::{Job, Program, Scratch, can_pretend_hosts};

const AGGREGATED: [&str; 2] = ["romio_cb_read", "enable"];

#[track_caller]
fn check(hint: &[&str], configure: impl Fn(Job) -> Job) {
    let scratch = Scratch::default();
    let job = configure(Job::new(&scratch, &Program::c("end_of_file"), 3));
    job.arg(scratch.name("data")).args(hint).run().assert_no_errors();
}

#[test]
fn every_read_stops_at_the_end_of_the_file() {
    check(&[], |job| job);
}

#[test]
fn aggregated_reads_stop_at_the_end_of_staged_data() {
    check(&AGGREGATED, |job| job.every_stage());
}

#[test]
fn reads_stop_at_the_end_when_the_open_is_deferred() {
    check(&["romio_no_indep_rw", "true"], |job| job.slow_home());
}

#[test]
fn reads_stop_at_an_end_that_another_host_wrote() {
    if can_pretend_hosts() {
        check(&AGGREGATED, |job| job.slow_home().hosts(2));
    }
}
