//! One request may be longer than a 32-bit integer can count, and its datatype may come from MPI's
//! large-count constructors.

use slacache_suites::{Job, Program, Scratch, command, run};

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

#[test]
fn large_count_datatypes_select_the_right_bytes_with_either_driver() {
    for name in ["slacache:data", "ufs:data"] {
        let scratch = Scratch::default();
        Job::new(&scratch, &Program::c("large_counts"), 1).arg(name).run().assert_no_errors();
    }
}

#[test]
fn a_view_and_a_read_may_have_counts_beyond_an_int() {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &Program::c("large_counts"), 1);
    job.args(["slacache:data", "--beyond-int"]).run().assert_no_errors();
}

#[test]
fn a_count_that_ufs_cannot_hold_ends_the_job_and_is_named() {
    let scratch = Scratch::default();
    // Started alone: after an abort, mpiexec may drop what was just printed.
    let mut program = command(Program::c("large_counts").path());
    program.env("MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "127.0.0.1");
    let outcome = run(program.args([&format!("ufs:{}", scratch.path("data")), "--beyond-int"]));
    assert!(!outcome.assert_stderr(&["5000000000", "larger element"]).status.success());
}
