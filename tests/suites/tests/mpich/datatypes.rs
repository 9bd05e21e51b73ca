//! A datatype means what `MPI_Pack` says, in memory and as a view. Each seed draws three types.

use std::env;

use slacache_suites::{Job, Program, Scratch, can_pretend_hosts};

#[track_caller]
fn check(ranks: usize, first_seed: usize, seeds: usize, configure: impl Fn(Job) -> Job) {
    let shift: usize =
        env::var("SLACACHE_TEST_SEED").map_or(0, |text| text.parse().expect("SLACACHE_TEST_SEED"));
    let scratch = Scratch::default();
    let job = configure(Job::new(&scratch, &Program::c("datatypes"), ranks));
    let job = job.args([scratch.name("data"), (first_seed + shift).to_string(), seeds.to_string()]);
    job.run().assert_no_errors();
}

#[test]
fn random_datatypes_select_what_mpi_pack_does() {
    check(1, 0, 2000, |job| job);
}

#[test]
fn random_datatypes_select_the_same_through_every_stage() {
    check(2, 10_000, 300, |job| job.every_stage());
}

#[test]
fn random_datatypes_select_the_same_on_two_hosts() {
    if can_pretend_hosts() {
        check(3, 20_000, 100, |job| job.slow_home().hosts(2));
    }
}

#[test]
#[ignore = "slow: make test-full"]
fn many_random_datatypes_select_what_mpi_pack_does() {
    check(2, 100_000, 10_000, |job| job.slow_home());
}
