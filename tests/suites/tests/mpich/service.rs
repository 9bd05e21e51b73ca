//! The service thread: the thread level that it needs, and a job that does without it.

use slacache_suites::{Job, Outcome, Program, Scratch, can_pretend_hosts};

use crate::opens::assert_pieces;

/// Returns the outcome, and the round trips of the job's two opens.
fn run(level: &str, configure: impl Fn(Job) -> Job) -> (Outcome, u64) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &Program::c("thread_level"), 5).hosts(3).every_stage();
    let outcome = configure(job.record_stats().args([&scratch.name("data"), level])).run();
    outcome.assert_no_errors();
    assert_pieces(&scratch.path("data"));
    (outcome, scratch.stats().iter().map(|close| close.round_trips).sum())
}

#[test]
fn program_sees_the_level_that_it_asked_for_while_nodes_answer_each_other() {
    for level in ["init", "funneled", "multiple"].into_iter().filter(|_| can_pretend_hosts()) {
        let (outcome, round_trips) = run(level, |job| job);
        assert!(round_trips > 0 && outcome.stderr.is_empty(), "{outcome}");
    }
}

#[test]
fn job_without_a_service_gets_the_same_results_and_one_warning() {
    if can_pretend_hosts() {
        let (outcome, round_trips) = run("init", |job| job.setting("service", "off"));
        assert_eq!((outcome.stderr.matches("service is off").count(), round_trips), (1, 0));
    }
}

/// The level is chosen in `MPI_Init`, which sees no hint.
#[test]
fn hint_cannot_start_a_service_for_which_mpi_lacks_the_thread_level() {
    if can_pretend_hosts() {
        let script = r#"echo slacache_service on >hints.$$ && ROMIO_HINTS=hints.$$ exec "$@""#;
        let (outcome, round_trips) =
            run("init", |job| job.setting("service", "off").under(&["sh", "-c", script, "rank"]));
        let warnings = outcome.stderr.matches("MPI_THREAD_MULTIPLE").count();
        assert_eq!((warnings, round_trips), (1, 0), "{outcome}");
    }
}
