//! The orders of access that break burst buffers, on one host and on two.

use slacache_suites::{Cluster, Flash, Job, Program, Scratch};

use crate::setup::{Setup, under_each_setup};

const RANKS: usize = 4;

fn check(setup: Setup, trap: &str) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &Program::c("traps"), RANKS);
    setup.apply(job).args([&setup.name(&scratch.path("data")), trap]).run().assert_no_errors();
}

under_each_setup! {
    read_spanning_two_ranks_writes_sees_both: |setup| check(setup, "spanning");
    independent_overwrites_win_over_a_collective_fill: |setup| check(setup, "fill");
    chunk_filled_by_one_rank_is_rewritten_by_another: |setup| check(setup, "chunks");
    header_and_size_are_current_without_a_sync: |setup| check(setup, "header");
}

#[test]
fn no_trap_catches_two_hosts() {
    for flash in [Flash::Shared, Flash::Local] {
        let Some(cluster) = Cluster::start(2, flash) else { return };
        for trap in ["spanning", "fill", "chunks", "header"] {
            let job = cluster.job(&Program::c("traps"), RANKS).every_stage();
            job.args([&cluster.name(trap), trap]).run().assert_no_errors();
        }
    }
}
