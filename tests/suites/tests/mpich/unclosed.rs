//! A program that ends without closing its file keeps its writes, as it does with `ufs:`.

use slacache_suites::{Program, Scratch, can_pretend_hosts};

use crate::opens::{assert_pieces, job, on_two_hosts};
use crate::setup::{Setup, under_each_setup};

fn check(setup: Setup, ending: &str, succeeds: bool) {
    let scratch = Scratch::default();
    let outcome = job(&scratch, setup, "unclosed", 3).arg(ending).run();
    assert_eq!(outcome.status.success(), succeeds, "{outcome}");
    assert_pieces(&scratch.path("data"));
}

/// Rank 1 leads the node of rank 7, and never has a message for it. So MPI lets it go first.
fn check_late_rank(setup: Setup) {
    if can_pretend_hosts() {
        let scratch = Scratch::default();
        let job = job(&scratch, setup, "unclosed", 16).arg("7").hosts(2);
        job.setting("visibility", "sync").run().assert_success();
        assert_pieces(&scratch.path("data"));
    }
}

under_each_setup! {
    a_rank_may_write_after_its_leader_has_begun_to_finalize: check_late_rank;
    a_program_may_skip_the_exit_handlers: |setup| check(setup, "no-handlers", true);
    any_rank_may_exit_without_finalizing: |setup| check(setup, "no-finalize", false);
}

#[test]
fn a_job_on_two_hosts_keeps_its_writes() {
    on_two_hosts(|cluster| {
        let job = cluster.job(&Program::c("unclosed"), 4).args([&cluster.name("data"), "3"]);
        job.every_stage().setting("visibility", "sync").run().assert_success();
    });
}
