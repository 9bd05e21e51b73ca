//! One file under several opens, many files at once, and threads.

use std::{fs, thread};

use slacache_suites::{Cluster, Flash, Job, Program, Scratch};

use crate::setup::{Setup, under_each_setup};

/// Whether `home` is version 0 of the file that pieces.h describes.
pub fn holds_pieces(home: &str) -> bool {
    fs::read(home).expect("the home file").into_iter().eq((1..=251).cycle().take(3001 * 240))
}

#[track_caller]
pub fn assert_pieces(home: &str) {
    assert!(holds_pieces(home), "{home} is not version 0 of the pieces");
}

pub fn job<'a>(scratch: &'a Scratch, setup: Setup, program: &str, ranks: usize) -> Job<'a> {
    let job = Job::new(scratch, &Program::c(program), ranks);
    setup.apply(job).arg(setup.name(&scratch.path("data")))
}

fn check(setup: Setup, program: &str, arguments: &[&str]) {
    let scratch = Scratch::default();
    job(&scratch, setup, program, 3).args(arguments).run().assert_no_errors();
    assert_pieces(&scratch.path("data"));
}

fn run_together([first, second]: [Job; 2]) {
    thread::scope(|scope| {
        for job in [first.arg("first-job"), second.arg("second-job")] {
            scope.spawn(|| _ = job.run().assert_no_errors());
        }
    });
}

fn check_two_jobs(setup: Setup) {
    let scratch = Scratch::default();
    run_together([(); 2].map(|()| job(&scratch, setup, "opens", 2)));
    assert_pieces(&scratch.path("data"));
}

fn check_many_files(setup: Setup) {
    let scratch = Scratch::default();
    job(&scratch, setup, "many", 2).arg("300").run().assert_no_errors();
}

under_each_setup! {
    each_rank_may_open_the_file_alone: |setup| check(setup, "opens", &["self"]);
    a_process_may_open_the_file_twice: |setup| check(setup, "opens", &["twice"]);
    an_open_by_all_and_one_by_each_need_no_sync: |setup| check(setup, "mixed", &["together-first"]);
    the_open_by_each_may_come_first: |setup| check(setup, "mixed", &["alone-first"]);
    two_jobs_may_write_the_file_at_once: check_two_jobs;
    hundreds_of_files_may_be_open_at_once: check_many_files;
    threads_may_share_an_open_and_have_their_own: |setup| check(setup, "threads", &[]);
}

/// The slow close has a host's ranks open the new file while one of them is still creating it.
pub fn on_two_hosts(check: impl Fn(&Cluster)) {
    for flash in [Flash::Shared, Flash::Local] {
        let Some(cluster) = Cluster::with_slow_close(2, flash) else { return };
        check(&cluster);
        assert_pieces(&cluster.copy_out(1, "data"));
    }
}

#[test]
fn ranks_on_two_hosts_may_each_open_the_file_alone() {
    on_two_hosts(|cluster| {
        let job = cluster.job(&Program::c("opens"), 3).every_stage();
        job.args([&cluster.name("data"), "self"]).run().assert_no_errors();
    });
}

#[test]
fn jobs_on_two_hosts_may_write_the_file_at_once() {
    on_two_hosts(|cluster| {
        run_together([0, 1].map(|host| {
            cluster.job_on([host], &Program::c("opens"), 2).every_stage().arg(cluster.name("data"))
        }));
    });
}

#[test]
fn on_two_hosts_an_open_by_all_and_one_by_each_need_no_sync() {
    on_two_hosts(|cluster| {
        let job = cluster.job(&Program::c("mixed"), 3).every_stage();
        job.args([&cluster.name("data"), "together-first"]).run().assert_no_errors();
    });
}
