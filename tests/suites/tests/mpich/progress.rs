//! The driver keeps MPI's rules of progress. A program that it would hang meets the time limit.

use std::time::Duration;

use slacache_suites::{Job, Program, Scratch, can_pretend_hosts};

/// Runs the scenario straight through, and with every stage.
#[track_caller]
fn check(scenario: &str) {
    for staged in [false, true] {
        let scratch = Scratch::default();
        let job = Job::new(&scratch, &Program::c("progress"), 3)
            .args([scenario, &scratch.name("data")])
            .time_limit(Duration::from_secs(60));
        let job = if staged { job.every_stage() } else { job };
        job.run().assert_no_errors();
    }
}

#[test]
fn a_rank_blocked_in_a_collective_write_still_advances_its_sends() {
    check("pending-send");
}

#[test]
fn starting_a_nonblocking_collective_write_waits_for_no_other_rank() {
    check("early-start");
}

#[test]
fn two_nonblocking_collective_writes_complete_in_any_order() {
    check("two-outstanding");
}

#[test]
fn a_rank_whose_part_is_done_at_once_still_joins_the_others_call() {
    check("one-brief");
}

#[test]
fn nonblocking_and_split_calls_return_first_and_then_go_on_by_themselves() {
    for hosts in [1, 2].into_iter().filter(|&hosts| hosts == 1 || can_pretend_hosts()) {
        for kind in ["independent", "collective", "split"] {
            let scratch = Scratch::default();
            let job = Job::new(&scratch, &Program::c("overlap"), 4).hosts(hosts).slow_home();
            let job = job.args([kind, &scratch.name("data"), &scratch.path("data")]);
            job.time_limit(Duration::from_secs(60)).run().assert_no_errors();
        }
    }
}
