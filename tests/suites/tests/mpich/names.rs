//! Any legal name works, also once it has changed, and no side file is left behind.

use std::fs;

use slacache_suites::installation::driver;
use slacache_suites::{Job, Program, Scratch, can_pretend_hosts};

/// The shared pointer is in memory on one host, in the service on two, and else in a side file.
#[track_caller]
fn check(scenario: &str, prefix: &str, configure: impl Fn(Job) -> Job) {
    let setups = [(1, "on"), (2, "on"), (2, "off")].into_iter();
    for (hosts, service) in setups.filter(|&(hosts, _)| hosts == 1 || can_pretend_hosts()) {
        let scratch = Scratch::default();
        let directory = scratch.path("home");
        fs::create_dir(&directory).unwrap();
        let job = configure(Job::new(&scratch, &Program::c("names"), 3).hosts(hosts))
            .setting("service", service);
        job.args([&directory, prefix, scenario]).run().assert_no_errors();
        let left: Vec<_> = fs::read_dir(&directory).unwrap().collect();
        assert!(left.is_empty(), "left behind on {hosts} hosts: {left:?}");
    }
}

#[track_caller]
fn check_with_prefix(scenario: &str) {
    check(scenario, &format!("{}:", driver()), |job| job.every_stage());
}

#[test]
fn colons_after_the_prefix_are_part_of_the_name() {
    check_with_prefix("colons");
}

#[test]
fn colons_are_part_of_the_name_when_the_driver_is_forced() {
    check("colons", "", |job| job.force_driver(&driver()));
}

#[test]
fn a_prefix_is_still_taken_off_when_the_driver_is_forced() {
    check("colons", "ufs:", |job| job.force_driver(&driver()));
}

#[test]
fn the_longest_name_and_the_longest_path_have_a_shared_pointer() {
    check_with_prefix("long");
}

#[test]
fn a_relative_name_works_in_a_directory_of_any_depth() {
    check_with_prefix("deep");
}

#[test]
fn the_shared_pointer_survives_a_chdir_and_renames() {
    check_with_prefix("moves");
}

#[test]
fn delete_on_close_deletes_the_opened_file_and_none_that_took_its_name() {
    check_with_prefix("delete");
}

#[test]
fn a_file_that_is_never_closed_leaves_no_side_file() {
    check_with_prefix("unclosed");
}
