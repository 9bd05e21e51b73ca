//! Runs the `roundtrip` program, which many tests use, and checks the file that it leaves.

use std::fs;

use slacache_suites::{Job, Program, Scratch};

pub const RANKS: usize = 3;
pub const FILE: &str = "data";
/// What the program writes and then reads: `SHARE` in support.h, from each rank.
pub const BYTES: usize = RANKS << 20;

/// The program on [`FILE`], through the driver under test.
pub fn job(scratch: &Scratch) -> Job<'_> {
    Job::new(scratch, &Program::c("roundtrip"), RANKS).arg(scratch.name(FILE))
}

#[track_caller]
pub fn assert_home_complete(scratch: &Scratch) {
    let home = fs::read(scratch.path(FILE)).expect("the home file");
    assert_eq!(home.len(), BYTES, "the home file's size");
    let pattern = (1..=251).cycle();
    let wrong = home.into_iter().zip(pattern).position(|(a, b)| a != b);
    assert_eq!(wrong, None, "the first wrong offset in the home file");
}
