//! Placed files through MPICH, and what the installed tool makes of its installation.

use std::fs;

use slacache_suites::installation::installed;
use slacache_suites::{Job, Program, Scratch, can_pretend_hosts, command, run};

use crate::roundtrip;

#[test]
fn plan_from_one_runs_trace_places_the_next_runs_file() {
    let scratch = Scratch::default();
    let job = || roundtrip::job(&scratch).slow_home().ssd_tier();
    let tool = |words: &[&str]| {
        let mut tool = command(installed("bin/slacache"));
        run(tool.current_dir(scratch.root()).args(words)).assert_success();
    };
    job().setting("trace", "traces").run().assert_success();
    tool(&["plan", "traces", "-o", "plan"]);
    tool(&["delete", roundtrip::FILE]);
    job().setting("layout", "plan").run().assert_success();
    assert!(fs::read(scratch.path(roundtrip::FILE)).unwrap().starts_with(b"# slacache placed"));
    tool(&["export", roundtrip::FILE]);
    roundtrip::assert_home_complete(&scratch);
}

#[test]
fn rank_that_lacks_a_directory_is_named_and_no_file_is_left() {
    if !can_pretend_hosts() {
        return;
    }
    let scratch = Scratch::default();
    let hide = r#"[ "$PMI_RANK" != 1 ] || mount -t tmpfs none hdd2 || exit; exec "$@""#;
    let outcome = Job::new(&scratch, &Program::at("/usr/bin/env".into()), 2)
        .args(["unshare", "-rm", "sh", "-c", hide, "rank"])
        .arg(installed("bin/slacache-bench"))
        .args(["ior", "--total", "1M", &scratch.name("data")])
        .placed()
        .run();
    assert!(!outcome.status.success(), "{outcome}");
    outcome.assert_stderr(&["rank 1 on ", "does not reach", "hdd2"]);
    assert!(!fs::exists(scratch.path("data")).unwrap());
}

#[test]
fn doctor_finds_the_driver_in_this_installation_and_in_no_other_program() {
    let doctor = |program| {
        let mut doctor = command(installed("bin/slacache"));
        doctor.env("PATH", format!("{}:/usr/bin:/bin", installed("bin").display()));
        run(doctor.args(["doctor", "--program"]).arg(installed(program)))
    };
    let outcome = doctor("bin/slacache-bench");
    assert_eq!(outcome.assert_success().stdout.matches("has the driver").count(), 3, "{outcome}");
    let outcome = doctor("bin/slacache");
    assert!(!outcome.status.success() && outcome.stdout.contains("no shared MPI"), "{outcome}");
}
