//! mpi4py's binary wheel, which finds this MPICH at run time.

use std::fs;

use slacache_suites::installation::in_checkout;
use slacache_suites::{Job, Program, Scratch};

use crate::setup::{Setup, under_each_setup};

fn check(setup: Setup) {
    check_with(&Program::at(in_checkout("target/test-tools/bin/python")), setup);
}

pub fn check_with(python: &Program, setup: Setup) {
    let scratch = Scratch::default();
    // Under `-m mpi4py`, an exception on one rank ends all of them.
    let job = Job::new(&scratch, python, 3).args(["-I", "-m", "mpi4py"]);
    let job = job.arg(in_checkout("tests/programs/arrays.py"));
    setup.apply(job).arg(setup.name(&scratch.path("data"))).run().assert_no_errors();
    setup.assert_taken(&scratch);
    let unclosed = fs::read(scratch.path("data.unclosed")).unwrap();
    assert!(unclosed == [[1; 1000], [2; 1000], [3; 1000]].concat(), "the file that was left open");
}

under_each_setup! {
    numpy_arrays_come_back_as_written: check;
}
