//! Debian's parallel HDF5, in a program built for Debian's MPICH, which finds ours only at run time.

use slacache_suites::{Cluster, Flash, Job, Program, Scratch, can_pretend_hosts, command, run};

use crate::setup::{Setup, under_each_setup};

const RANKS: usize = 4;

/// Asserts that `file` holds what the program writes through `ufs:`.
#[track_caller]
pub fn assert_as_with_ufs(file: &str, form: &str) {
    let scratch = Scratch::default();
    let reference = scratch.path("reference.h5");
    let job = Job::new(&scratch, &Program::hdf5("hdf5"), RANKS);
    job.args([&format!("ufs:{reference}"), form]).run().assert_no_errors();
    let outcome = run(command("h5diff").args([&reference, file]));
    // Objects that cannot be compared are only mentioned.
    assert_eq!(outcome.assert_success().stdout, "", "{outcome}");
}

fn check(setup: Setup, form: &str) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &Program::hdf5("hdf5"), RANKS);
    setup.force(job).args(["tables.h5", form]).run().assert_no_errors();
    setup.assert_taken(&scratch);
    assert_as_with_ufs(&scratch.path("tables.h5"), form);
}

under_each_setup! {
    contiguous_tables_match_ufs: |setup| check(setup, "contiguous");
    independent_writes_over_fill_values_match_ufs: |setup| check(setup, "contiguous-independent");
    chunked_tables_match_ufs: |setup| check(setup, "chunked");
    chunks_filled_by_one_rank_match_ufs: |setup| check(setup, "chunked-independent");
    compressed_tables_match_ufs: |setup| check(setup, "compressed");
    collective_metadata_matches_ufs: |setup| check(setup, "collective-metadata");
}

#[test]
fn files_drained_in_the_background_match_ufs() {
    for form in ["contiguous", "chunked-independent"].iter().filter(|_| can_pretend_hosts()) {
        check(Setup::Background, form);
    }
}

#[test]
fn files_written_from_two_hosts_match_ufs() {
    let Some(cluster) = Cluster::start(2, Flash::Local) else { return };
    for form in ["chunked", "chunked-independent", "compressed"] {
        let job = cluster.job(&Program::hdf5("hdf5"), RANKS).every_stage();
        job.args([&cluster.name(form), form]).run().assert_no_errors();
        assert_as_with_ufs(&cluster.copy_out(0, form), form);
    }
}
