//! MPI's calls mean the same through the interposer, and so do the ends of a job.

use slacache_suites::{Cluster, Flash, Job, Mpi, Scratch, can_pretend_hosts, command, run};

use crate::installation::exported_by;
use crate::model::{lazy, with_arguments};
use crate::mpich_suite;
use crate::opens::assert_pieces;
use crate::setup::Setup;

fn check_model(mpi: &Mpi, ranks: usize, seed: usize, configure: impl Fn(Job) -> Job) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &mpi.c("model"), ranks);
    let outcome = configure(with_arguments(job, "slacache", &scratch.path("data"), seed)).run();
    outcome.assert_no_errors();
    let closes = scratch.stats();
    assert!(closes.iter().any(|close| close.flash_written > 0), "flash was not used\n{outcome}");
}

fn check_model_on_hosts(mpi: &Mpi, ranks: usize, seed: usize, configure: impl Fn(Job) -> Job) {
    if can_pretend_hosts() {
        check_model(mpi, ranks, seed, configure);
    }
}

fn in_background(job: Job) -> Job {
    let job = job.every_stage().setting("drain", "background");
    job.args(["--names", "--steps", "200", "--background"]).hosts(2)
}

fn check_model_on_a_network(mpi: &Mpi) {
    let Some(cluster) = Cluster::start(2, Flash::Local) else { return };
    let job = cluster.job(&mpi.c("model"), 4).every_stage();
    with_arguments(job, "slacache", &cluster.path("data"), 1505).run().assert_no_errors();
    assert!(cluster.stats().iter().any(|close| close.nodes == 2 && close.round_trips > 0));
}

/// Runs a program whose first argument is its file, and which checks itself.
fn check_program(mpi: &Mpi, program: &str, ranks: usize, arguments: &[&str]) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &mpi.c(program), ranks).every_stage().record_stats();
    job.arg("data").args(arguments).run().assert_no_errors();
    assert!(scratch.has_stats(), "the file was not served");
}

/// A function that went around the interposer would get its placeholder.
fn check_no_function_is_left_out(mpi: &Mpi) {
    let listing = run(command("ldd").arg(mpi.interposer()));
    let mut paths = listing.assert_success().stdout.split_whitespace();
    let library = paths.find(|word| word.starts_with('/') && word.contains("/libmpi")).unwrap();
    let (theirs, ours) = (exported_by(library.as_ref()), exported_by(&mpi.interposer()));
    let on_files =
        theirs.iter().filter(|name| name.trim_start_matches('P').starts_with("MPI_File_"));
    let is_only_state =
        |name: &str| ["errhandler", "c2f", "f2c"].iter().any(|it| name.ends_with(it));
    let needed: Vec<_> = on_files.filter(|name| !is_only_state(name)).collect();
    assert!(needed.len() > 100, "{needed:?}");
    assert_eq!(needed.into_iter().find(|name| !ours.contains(name)), None);
}

/// The file is closed in MPI_Finalize, by an attribute's callback.
fn check_thread_level(mpi: &Mpi) {
    for level in ["init", "funneled"].into_iter().filter(|_| can_pretend_hosts()) {
        let scratch = Scratch::default();
        let job = Job::new(&scratch, &mpi.c("thread_level"), 4).hosts(3).every_stage();
        let outcome = job.record_stats().args(["data", level]).run();
        outcome.assert_no_errors();
        assert_pieces(&scratch.path("data"));
        assert!(scratch.stats().iter().all(|close| close.round_trips > 0), "{outcome}");
    }
}

/// Each ending comes with its number of hosts. The last of three ranks ends the job.
fn check_abrupt_endings(mpi: &Mpi, endings: [(&str, usize); 2]) {
    for (ending, hosts) in endings {
        let scratch = Scratch::default();
        let job = Job::new(&scratch, &mpi.c("endings"), 3).hosts(hosts).slow_home();
        let outcome = job.args(["data", ending]).run();
        assert!(!outcome.status.success(), "{outcome}");
        assert!(ending == "abort" || outcome.stderr.contains("MPI_Send"), "{outcome}");
        assert_pieces(&scratch.path("data"));
    }
}

on_each_mpi! {
    one_host_matches_the_model: |mpi| check_model(mpi, 3, 1501, |job| job.every_stage());
    three_hosts_with_tiny_limits_match_the_model:
        |mpi| check_model_on_hosts(mpi, 4, 1502, |job| job.tiny_limits().uneven_hosts(3));
    background_drain_matches_the_model: |mpi| check_model_on_hosts(mpi, 4, 1503, in_background);
    #[ignore = "slow: make test-full"]
    lazy_drain_matches_the_model: |mpi| check_model(mpi, 3, 1504, lazy);
    #[ignore = "slow: make test-full"]
    hosts_with_a_network_match_the_model: check_model_on_a_network;
    handlers_hints_views_and_pointers_work: |mpi| check_program(mpi, "file_state", 3, &[]);
    threads_may_use_files_at_once: |mpi| check_program(mpi, "threads", 3, &[]);
    every_call_converts_external32: |mpi| check_program(mpi, "external32", 2, &["calls"]);
    predefined_types_have_their_external_forms:
        |mpi| check_program(mpi, "external32", 2, &["types"]);
    every_function_on_files_is_interposed: check_no_function_is_left_out;
    program_sees_its_own_thread_level_and_may_close_in_finalize: check_thread_level;
    abort_and_fatal_errors_send_staged_writes_home:
        |mpi| check_abrupt_endings(mpi, [("abort", 1), ("fatal", 1)]);
    #[ignore = "slow: make test-full"]
    abort_and_fatal_errors_keep_the_writes_of_other_hosts: |mpi| {
        if can_pretend_hosts() {
            // After a fatal error MPICH keeps its lock, so that rank must not lead its node.
            check_abrupt_endings(mpi, [("abort", 3), ("fatal", 2)]);
        }
    };
    // Later seeds meet faults in these MPIs' own MPI_Pack, such as with a stride of -1 byte.
    random_datatypes_select_what_mpi_pack_does:
        |mpi| check_program(mpi, "datatypes", 1, &["0", "250"]);
}

#[test]
fn large_count_forms_are_served() {
    check_program(&Mpi::debian("mpich"), "large_counts", 1, &["--beyond-int"]);
}

#[test]
#[ignore = "slow: make test-full"]
fn mpichs_own_tests_pass() {
    for (directory, count) in [("io", 27), ("errors/io", 3), ("f77/io", 22)] {
        mpich_suite::check(&Mpi::debian("mpich"), Setup::WithTier, directory, false, count);
    }
}
