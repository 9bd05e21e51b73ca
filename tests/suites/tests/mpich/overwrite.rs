//! Runs the `overwrite` program, and checks the file that it leaves.

use std::ffi::OsStr;
use std::path::Path;

use slacache_suites::installation::installed;
use slacache_suites::{Job, Outcome, Program, Scratch, command, run};

pub const RANKS: usize = 3;
const BLOCK: usize = 5000;
const BLOCKS: usize = 1024;

/// With too little memory for the file, so that unsynced data reaches both tiers.
pub fn job<'a>(scratch: &'a Scratch, home: &Path, ending: &str) -> Job<'a> {
    let name = format!("slacache:{}", home.display());
    Job::new(scratch, &Program::c("overwrite"), RANKS)
        .args([&name, ending])
        .slow_home()
        .setting("memory", "64K")
}

/// `slacache drain FILE`. With no `ssd_dirs`, the file's marker leads to its data.
pub fn drain(home: &Path, ssd_dirs: &OsStr) -> Outcome {
    run(command(installed("bin/slacache"))
        .env("SLACACHE_SSD_DIRS", ssd_dirs)
        .arg("drain")
        .arg(home))
}

/// The third version must be there if the file was `closed`, and may be if not.
#[track_caller]
pub fn assert_intact(home: &Path, closed: bool) {
    let content = std::fs::read(home).expect("the home file");
    assert_eq!(content.len(), BLOCK * BLOCKS);
    for (offset, &byte) in content.iter().enumerate() {
        let is = |version: usize| usize::from(byte) == 1 + (offset + version) % 251;
        let has = |version: usize| (offset / BLOCK).is_multiple_of(version);
        let synced = is(if has(2) { 2 } else { 1 });
        assert!(if has(3) { is(3) || !closed && synced } else { synced }, "offset {offset}");
    }
}
