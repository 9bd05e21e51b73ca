//! `external32` has the standard's bytes, for every kind of call and datatype.

use slacache_suites::{Job, Program, Scratch};

#[track_caller]
fn check(scenario: &str) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &Program::c("external32"), 2).slow_home();
    job.args([&scratch.name("data"), scenario]).run().assert_no_errors();
}

#[test]
fn every_kind_of_call_converts_a_struct_with_gaps() {
    check("calls");
}

#[test]
fn predefined_types_have_their_external_sizes_and_formats() {
    check("types");
}

#[test]
fn views_and_pointers_scale_with_the_external_sizes() {
    check("views");
}
