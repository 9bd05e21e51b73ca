//! Settings arrive by hint, variable and file, show in `MPI_File_get_info`, and are checked.

use std::fs;

use slacache_suites::{Job, Outcome, Program, Scratch};

use crate::roundtrip::{self, FILE, RANKS};

fn with_config<'a>(scratch: &'a Scratch, text: &str) -> Job<'a> {
    let path = scratch.path("slacache.toml");
    fs::write(&path, text).unwrap();
    roundtrip::job(scratch).env("SLACACHE_CONFIG", path)
}

#[track_caller]
fn assert_in_force(outcome: &Outcome, settings: &[(&str, &str)]) {
    outcome.assert_no_errors();
    for (name, value) in settings {
        outcome.assert_reported(RANKS, &format!("slacache_{name}"), value);
    }
}

#[track_caller]
fn assert_refused(job: Job, class: &str, parts: &[&str]) {
    job.run().assert_success().assert_reported(RANKS, "class", class).assert_message(RANKS, parts);
}

#[test]
fn get_info_shows_the_defaults_and_nothing_is_printed() {
    let scratch = Scratch::default();
    let outcome = roundtrip::job(&scratch).run();
    let defaults = [
        ("memory", "64M"),
        ("policy", "arc"),
        ("admit", "selective"),
        ("drain", "sync"),
        ("visibility", "immediate"),
    ];
    assert_in_force(&outcome, &defaults);
    assert!(outcome.stderr.is_empty(), "{outcome}");
}

#[test]
fn a_hint_beats_a_variable_which_beats_the_file() {
    let scratch = Scratch::default();
    let config = "memory = \"8M\"\npolicy = \"lfu\"\nadmit = \"none\"\nhdd_servers = 6\n";
    let outcome = with_config(&scratch, config)
        .setting("memory", "16M")
        .setting("policy", "fifo")
        .arg("slacache_memory=32M")
        .run();
    let winners = [("memory", "32M"), ("policy", "fifo"), ("admit", "none"), ("hdd_servers", "6")];
    assert_in_force(&outcome, &winners);
}

#[test]
fn a_size_is_shown_one_way_however_it_was_spelled() {
    let scratch = Scratch::default();
    let outcome = roundtrip::job(&scratch)
        .ssd_tier()
        .args(["slacache_memory=1.5M", "slacache_hdd_stripe=64 KiB"])
        .setting("ssd_capacity", "8192kb")
        .run();
    let sizes = [("memory", "1536K"), ("hdd_stripe", "64K"), ("ssd_capacity", "8M")];
    assert_in_force(&outcome, &sizes);
}

#[test]
fn a_bad_hint_fails_the_open_on_every_rank() {
    let scratch = Scratch::default();
    let job = roundtrip::job(&scratch).arg("slacache_policy=newest");
    let parts = ["policy", "newest", "lru", "lfu", "fifo", "arc"];
    assert_refused(job, "MPI_ERR_INFO_VALUE", &parts);
}

#[test]
fn a_bad_variable_fails_the_open_on_every_rank() {
    let scratch = Scratch::default();
    let job = roundtrip::job(&scratch).setting("ssd_capacity", "10 gigs");
    let parts = ["ssd_capacity", "10 gigs", "a size"];
    assert_refused(job, "MPI_ERR_INFO_VALUE", &parts);
}

#[test]
fn a_bad_value_in_the_file_fails_the_open_on_every_rank() {
    let scratch = Scratch::default();
    let job = with_config(&scratch, "drain = \"never\"\n");
    let parts = ["drain", "never", "sync", "lazy"];
    assert_refused(job, "MPI_ERR_INFO_VALUE", &parts);
}

#[test]
fn a_bad_value_on_one_rank_fails_the_open_on_every_rank() {
    for rank in [0, RANKS - 1] {
        let scratch = Scratch::default();
        let job = roundtrip::job(&scratch).arg(format!("{rank}:slacache_memory=plenty"));
        assert_refused(job, "MPI_ERR_INFO_VALUE", &["memory", "plenty", "a size"]);
    }
}

#[test]
fn ranks_that_disagree_on_a_setting_all_get_not_same() {
    let scratch = Scratch::default();
    let job = roundtrip::job(&scratch).args(["slacache_policy=lru", "1:slacache_policy=fifo"]);
    assert_refused(job, "MPI_ERR_NOT_SAME", &["policy"]);
}

#[test]
fn an_unknown_hint_gets_one_warning_with_the_nearest_name() {
    let scratch = Scratch::default();
    let job = roundtrip::job(&scratch).arg("slacache_polcy=lru");
    job.run().assert_no_errors().assert_one_warning(&["polcy", "policy"]);
}

#[test]
fn an_unknown_variable_gets_one_warning_with_the_nearest_name() {
    let scratch = Scratch::default();
    let mut outcome = roundtrip::job(&scratch).setting("memroy", "8M").run();
    // The warning may name the variable or the setting.
    outcome.stderr.make_ascii_lowercase();
    outcome.assert_no_errors().assert_one_warning(&["memroy", "memory"]);
}

#[test]
fn an_unknown_key_in_the_file_gets_one_warning_with_the_nearest_name() {
    let scratch = Scratch::default();
    with_config(&scratch, "visibilty = \"sync\"\n")
        .run()
        .assert_no_errors()
        .assert_one_warning(&["visibilty", "visibility"]);
}

#[test]
fn romio_visibility_immediate_follows_the_visibility_setting() {
    for (visibility, immediate) in [("immediate", "true"), ("sync", "false")] {
        let scratch = Scratch::default();
        let job = roundtrip::job(&scratch).setting("visibility", visibility);
        job.run().assert_no_errors().assert_reported(
            RANKS,
            "romio_visibility_immediate",
            immediate,
        );
    }
}

#[test]
fn romio_fstype_force_sends_a_plain_name_through_the_driver() {
    let scratch = Scratch::default();
    let outcome = Job::new(&scratch, &Program::c("roundtrip"), RANKS)
        .arg(FILE)
        .env("ROMIO_FSTYPE_FORCE", "slacache:")
        .run();
    assert_in_force(&outcome, &[("memory", "64M")]);
    roundtrip::assert_home_complete(&scratch);
}

#[test]
fn blank_padded_hints_from_fortran_take_effect() {
    let scratch = Scratch::default();
    let outcome =
        Job::new(&scratch, &Program::fortran("padded"), RANKS).arg(scratch.name(FILE)).run();
    outcome.assert_reported(RANKS, "cb_buffer_size", "1000000");
    assert_in_force(&outcome, &[("memory", "1536K"), ("policy", "lfu")]);
}
