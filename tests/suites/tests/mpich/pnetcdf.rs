//! PnetCDF's own tests and FLASH-IO, as `ci/pnetcdf` builds them.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use slacache_suites::installation::in_checkout;
use slacache_suites::{Cluster, Flash, Job, Outcome, Program, Scratch, command, run};

use crate::setup::{Setup, under_each_setup};

const RANKS: usize = 4;
/// The first two only feed corrupt files to PnetCDF's parser. The last skips itself.
const LEFT_OUT: [&str; 3] = ["tst_corrupt", "tst_open_cdf5", "tst_max_var_dims"];

fn built(path: &str) -> PathBuf {
    in_checkout("target/pnetcdf").join(path)
}

/// The programs of one test directory, by name.
fn programs(directory: &str) -> Vec<String> {
    let entries = fs::read_dir(built("test").join(directory)).expect("run `make test`");
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn job<'a>(scratch: &'a Scratch, setup: Setup, program: &str, ranks: usize) -> Job<'a> {
    let job = Job::new(scratch, &Program::at(built(program)), ranks);
    setup.force(job).time_limit(Duration::from_secs(300))
}

fn validate(file: &str) -> Outcome {
    run(command(built("bin/ncvalidator")).args(["-q", file]))
}

/// Runs every program of `directory` as PnetCDF's own scripts do, and all before it fails.
fn check(setup: Setup, directory: &str, count: usize) {
    let mut names = programs(directory);
    names.retain(|name| !LEFT_OUT.contains(&name.as_str()));
    assert_eq!(names.len(), count, "{names:?}");
    let scratch = Scratch::default();
    let mut failures = Vec::new();
    for name in names {
        let file = scratch.path(&format!("{name}.nc"));
        let argument = match name.as_str() {
            "test_inq_format" => built("tree/test/cdf_format"),
            "tst_io" => scratch.root().into(),
            _ => file.clone().into(),
        };
        let is_serial = directory == "F90" && !name.starts_with("f90tst_parallel");
        let program = format!("test/{directory}/{name}");
        let ranks = if is_serial { 1 } else { RANKS };
        let outcome = job(&scratch, setup, &program, ranks).arg(argument).run();
        let verdict = if name == "large_files" { "Tests successful" } else { "pass" };
        if !outcome.status.success() || !outcome.stdout.contains(verdict) {
            failures.push(outcome.to_string());
        } else if fs::exists(&file).unwrap() {
            let validation = validate(&file);
            failures.extend((!validation.status.success()).then(|| validation.to_string()));
            fs::remove_file(&file).unwrap();
        }
    }
    assert!(failures.is_empty(), "{} failed\n{}", failures.len(), failures.join("\n\n"));
    setup.assert_taken(&scratch);
}

fn check_second_job_reads(setup: Setup) {
    let scratch = Scratch::default();
    for program in ["test/C/pres_temp_4D_wr", "test/C/pres_temp_4D_rd"] {
        let name = setup.name(&scratch.path("weather.nc"));
        let outcome = job(&scratch, setup, program, RANKS).arg(name).run();
        assert!(outcome.assert_success().stdout.contains("pass"), "{outcome}");
    }
    validate(&scratch.path("weather.nc")).assert_success();
    setup.assert_taken(&scratch);
}

fn check_flash_io(setup: Setup) {
    let [ours, reference] = [setup, Setup::Ufs].map(|setup| {
        let scratch = Scratch::default();
        let job = job(&scratch, setup, "bin/flash_benchmark_io", RANKS);
        job.args(["-q", "flash_"]).run().assert_success();
        setup.assert_taken(&scratch);
        scratch
    });
    for kind in ["chk", "plt_cnt", "plt_crn"] {
        let files = [&ours, &reference].map(|run| run.path(&format!("flash_ncmpi_{kind}_0000.nc")));
        validate(&files[0]).assert_success();
        job(&reference, Setup::Ufs, "bin/ncmpidiff", 1).args(files).run().assert_success();
    }
}

under_each_setup! {
    test_cases_pass: |setup| check(setup, "testcases", 52);
    nonblocking_tests_pass: |setup| check(setup, "nonblocking", 15);
    header_tests_pass: |setup| check(setup, "header", 1);
    format_tests_pass: |setup| check(setup, "cdf_format", 3);
    fortran_90_tests_pass: |setup| check(setup, "F90", 15);
    #[ignore = "takes gigabytes: make test-full"]
    large_file_tests_pass: |setup| check(setup, "largefile", 8);
    a_second_job_reads_what_the_first_wrote: check_second_job_reads;
    flash_io_writes_the_same_files_as_with_ufs: check_flash_io;
}

#[test]
fn files_drained_in_the_background_are_whole() {
    if slacache_suites::can_pretend_hosts() {
        check(Setup::Background, "nonblocking", 15);
        check_flash_io(Setup::Background);
    }
}

#[test]
#[ignore = "slow: make test-full"]
fn test_cases_pass_with_drains_in_the_background() {
    if slacache_suites::can_pretend_hosts() {
        check(Setup::Background, "testcases", 52);
    }
}

#[test]
fn later_jobs_create_again_and_read_a_file_that_was_left_on_flash() {
    for hosts in [1, 2].into_iter().filter(|_| slacache_suites::can_pretend_hosts()) {
        let scratch = Scratch::default();
        for step in ["wr", "wr", "rd"] {
            let program = format!("test/C/pres_temp_4D_{step}");
            let job = job(&scratch, Setup::WithTier, &program, RANKS).hosts(hosts);
            let outcome = job.setting("drain", "lazy").arg(scratch.path("weather.nc")).run();
            assert!(outcome.assert_success().stdout.contains("pass"), "{outcome}");
            assert_eq!(scratch.markers().len(), 1);
        }
    }
}

/// These go back and forth between PnetCDF's collective and independent modes.
#[test]
fn both_data_modes_work_on_two_hosts() {
    let Some(cluster) = Cluster::start(2, Flash::Local) else { return };
    for program in ["test/nonblocking/mcoll_perf", "test/testcases/flexible"] {
        let job = cluster.job(&Program::at(built(program)), RANKS).arg(cluster.path("data.nc"));
        let outcome = job.every_stage().force_driver("slacache").run();
        assert!(outcome.assert_success().stdout.contains("pass"), "{outcome}");
    }
}
