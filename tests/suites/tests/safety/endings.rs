//! A job that aborts, or exits from a signal handler, ends and keeps the writes that had returned.

use std::fs;

use slacache_suites::{Job, Outcome, Program, Scratch, can_pretend_hosts};
use slacache_testbed::{Figures, Testbed};

/// The length of the file that pieces.h describes.
const PIECES: usize = 3001 * 240;

#[track_caller]
fn end(ranks: usize, arguments: &[&str], configure: impl Fn(Job) -> Job) -> Outcome {
    let scratch = Scratch::default();
    end_on(&scratch, &scratch.path("data"), ranks, arguments, configure)
}

#[track_caller]
fn end_on(
    scratch: &Scratch,
    home: &str,
    ranks: usize,
    arguments: &[&str],
    configure: impl Fn(Job) -> Job,
) -> Outcome {
    let job = Job::new(scratch, &Program::c("endings"), ranks).arg(format!("slacache:{home}"));
    let outcome = configure(job.args(arguments).slow_home()).run();
    let found = fs::read(home).unwrap();
    let expected = (1..=251).cycle().take(PIECES);
    assert!(found.into_iter().take(PIECES).eq(expected), "writes are lost: {outcome}");
    outcome
}

#[test]
fn abort_and_fatal_errors_send_staged_writes_home() {
    for ending in ["abort", "fatal"] {
        assert!(!end(3, &[ending], |job| job).status.success());
        assert!(
            !end(3, &[ending], |job| job.every_stage().setting("drain", "lazy")).status.success()
        );
    }
}

#[test]
fn abort_waits_for_the_writes_that_other_hosts_hold() {
    // The file takes most of a second to write.
    let figures = Figures { hdd_servers: 1, hdd_speed: 1, ..Figures::default() };
    if let Some(testbed) = Testbed::mount_or_skip(&figures).filter(|_| can_pretend_hosts()) {
        let home = testbed.pfs().join("data");
        let scratch = Scratch::default();
        // Small domains, so that every host owns some.
        fs::write(scratch.path("hints"), "cb_buffer_size 524288\n").unwrap();
        let on_hosts: fn(Job) -> Job = |job| job.hosts(3).env("ROMIO_HINTS", "hints");
        // The first writes collectively, and the second in small independent pieces.
        for ending in ["abort", "fatal"] {
            let _ = fs::remove_file(&home);
            assert!(
                !end_on(&scratch, home.to_str().unwrap(), 3, &[ending], on_hosts).status.success()
            );
        }
    }
}

#[test]
fn abort_leaves_time_for_the_opens_of_other_ranks() {
    assert!(!end(2, &["abort-beside"], |job| job).status.success());
}

#[test]
fn exit_from_a_signal_handler_ends_the_job_and_keeps_its_writes() {
    for microseconds in ["500", "2000", "5000", "9000", "14000", "20000"] {
        for ending in ["signal-writing", "signal-closing"] {
            end(1, &[ending, microseconds], |job| job).assert_success();
        }
        end(1, &["signal-writing", microseconds], |job| job.every_stage()).assert_success();
        // The launcher may count a rank that leaves before the others as a failure.
        let outcome = end(3, &["signal-writing", microseconds], |job| job);
        assert!(!outcome.stdout.contains("Alarm clock"), "{outcome}");
    }
}

#[test]
fn exit_from_a_signal_handler_keeps_the_writes_that_other_hosts_hold() {
    let endings =
        [["signal-writing", "500"], ["signal-writing", "9000"], ["signal-waiting", "100"]];
    std::thread::scope(|scope| {
        for ending in endings.into_iter().filter(|_| can_pretend_hosts()) {
            scope.spawn(move || {
                let outcome = end(3, &ending, |job| job.hosts(3));
                assert!(!outcome.stdout.contains("Alarm clock"), "{outcome}");
            });
        }
    });
}

#[test]
fn exit_from_a_handler_that_has_interrupted_malloc_keeps_the_writes() {
    std::thread::scope(|scope| {
        for hosts in [1, 2, 3, 3].into_iter().filter(|&it| it == 1 || can_pretend_hosts()) {
            scope.spawn(move || {
                let outcome = end(3, &["signal-allocating", "2000"], |job| job.hosts(hosts));
                assert!(!outcome.stdout.contains("Alarm clock"), "{outcome}");
            });
        }
    });
}
