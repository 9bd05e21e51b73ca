//! A failure has the class that `ufs:` gives it, and a message with the path and the cause.

use std::fs;

use slacache_suites::installation::driver;
use slacache_suites::{Job, Outcome, Program, Scratch};

const RANKS: usize = 3;

/// Tries `action` through `ufs:` and the driver, expects `class` from both on every rank, and
/// returns the driver's outcome.
#[track_caller]
fn attempt(scratch: &Scratch, action: &str, file: &str, class: &str) -> Outcome {
    let [_, outcome] = ["ufs".into(), driver()].map(|driver| {
        let name = format!("{driver}:{}", scratch.path(file));
        let job = Job::new(scratch, &Program::c("errors"), RANKS);
        let outcome = job.args([action, &name]).run();
        outcome.assert_no_errors().assert_reported(RANKS, "class", class);
        outcome
    });
    outcome
}

#[test]
fn opening_a_missing_file_is_no_such_file() {
    let scratch = Scratch::default();
    attempt(&scratch, "read", "absent", "MPI_ERR_NO_SUCH_FILE")
        .assert_message(RANKS, &[&scratch.path("absent"), "No such file"]);
}

#[test]
fn creating_in_a_missing_directory_is_no_such_file() {
    let scratch = Scratch::default();
    attempt(&scratch, "create", "absent/data", "MPI_ERR_NO_SUCH_FILE")
        .assert_message(RANKS, &[&scratch.path("absent/data"), "No such file"]);
}

#[test]
fn deleting_a_missing_file_is_no_such_file() {
    let scratch = Scratch::default();
    attempt(&scratch, "delete", "absent", "MPI_ERR_NO_SUCH_FILE")
        .assert_message(RANKS, &[&scratch.path("absent"), "No such file"]);
}

#[test]
fn exclusive_creation_of_an_existing_file_fails_and_keeps_it() {
    let scratch = Scratch::default();
    fs::write(scratch.path("data"), "precious").unwrap();
    let outcome = attempt(&scratch, "create-new", "data", "MPI_ERR_FILE_EXISTS");
    assert_eq!(fs::read(scratch.path("data")).unwrap(), b"precious");
    outcome.assert_message(RANKS, &[&scratch.path("data"), "File exists"]);
}

#[test]
fn opening_a_directory_is_a_bad_file() {
    let scratch = Scratch::default();
    fs::create_dir(scratch.path("folder")).unwrap();
    attempt(&scratch, "write", "folder", "MPI_ERR_BAD_FILE")
        .assert_message(RANKS, &[&scratch.path("folder"), "Is a directory"]);
}

#[test]
fn a_name_that_is_too_long_is_a_bad_file() {
    let scratch = Scratch::default();
    // MPICH keeps only some 250 characters of a message, so the whole name cannot be in it.
    attempt(&scratch, "create", &"n".repeat(300), "MPI_ERR_BAD_FILE")
        .assert_message(RANKS, &["nnnnnnnnnnnnnnnn", "too long"]);
}

/// ROMIO refuses this before it reaches any driver, so the message is its own.
#[test]
fn writing_to_a_read_only_file_fails_and_changes_nothing() {
    let scratch = Scratch::default();
    fs::write(scratch.path("data"), "precious").unwrap();
    attempt(&scratch, "write-read-only", "data", "MPI_ERR_READ_ONLY").assert_success();
    assert_eq!(fs::read(scratch.path("data")).unwrap(), b"precious");
}
