//! One request may be longer than a 32-bit integer can count.

use slacache_suites::{Job, Program, Scratch};

fn job<'a>(scratch: &'a Scratch, scenario: &str) -> Job<'a> {
    Job::new(scratch, &Program::c("large"), 2).args([scenario, &scratch.name("data")])
}

#[test]
fn an_independent_write_and_a_collective_read_may_exceed_2_gib() {
    let scratch = Scratch::default();
    job(&scratch, "collective-read").run().assert_no_errors();
}

#[test]
fn a_staged_collective_write_and_an_independent_read_may_exceed_2_gib() {
    let scratch = Scratch::default();
    let job = job(&scratch, "collective-write").slow_home();
    job.run().assert_no_errors();
}
