//! Many opens and closes leave no thread, descriptor, memory or flash space behind.

use std::fs;
use std::time::Duration;

use slacache_suites::installation::installed;
use slacache_suites::{Job, Program, Scratch, command, run};

use crate::script::flash_files;

fn churn(rounds: usize, configure: impl Fn(Job) -> Job) {
    let scratch = Scratch::default();
    fs::create_dir(scratch.path("home")).unwrap();
    let job = Job::new(&scratch, &Program::c("churn"), 2).arg(scratch.name("home/file"));
    let job = job.arg(rounds.to_string()).time_limit(Duration::from_secs(1800));
    print!("{}", configure(job).run().assert_no_errors().stdout);
    // At most one entry of clean data stays for each file.
    assert!(flash_files(&scratch, ".json").len() <= 3 && flash_files(&scratch, ".log").len() <= 6);
    let mut evict = command(installed("bin/slacache"));
    run(evict.arg("evict").env("SLACACHE_SSD_DIRS", scratch.ssd_dirs())).assert_success();
    let mut left = flash_files(&scratch, "");
    left.retain(|file| !file.ends_with("space.lock"));
    assert_eq!(left, [] as [std::path::PathBuf; 0]);
    assert_eq!(fs::read_dir(scratch.path("home")).unwrap().count(), 3);
}

#[test]
fn a_thousand_opens_leak_nothing() {
    churn(1000, |job| job.every_stage());
}

#[test]
#[ignore = "slow"]
fn ten_thousand_opens_leak_nothing() {
    churn(10_000, |job| job);
    churn(10_000, |job| job.every_stage().record_stats());
}
