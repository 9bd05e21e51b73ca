//! Odd names for the file and the SSD tier give the same result as plain ones.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use slacache_suites::{Outcome, Scratch, run};

use crate::script::*;

fn lazily(scratch: &Scratch, script: &Script, home: &Path, flash: &Path) -> Outcome {
    let job = script.job(scratch, home).every_stage().setting("drain", "lazy");
    job.setting("ssd_dirs", flash).setting("trace", "traces").record_stats().run()
}

/// Writes `home`, reads it as `alias`, and drains it as that.
fn round_trip(scratch: &Scratch, home: &Path, alias: &Path, flash: &Path) -> Outcome {
    let script = Script::writer();
    let written = lazily(scratch, &script, home, flash);
    assert_unharmed(&written);
    assert_unharmed(&lazily(scratch, &Script::reader(|script| script), alias, flash));
    run(tool("drain", alias).current_dir(scratch.root())).assert_success();
    script.assert_complete(scratch.root().join(home));
    written
}

#[test]
fn spaces_colons_and_bytes_that_are_not_utf8_are_plain_text() {
    let names: [&[u8]; 4] =
        [b"two  words", b"12:30:00 ufs:x", b"caf\xe9 \xff", b"$(x) '\"\\\n*%s%n"];
    for name in names.map(OsStr::from_bytes) {
        let scratch = Scratch::default();
        let flash = scratch.root().join(name);
        fs::create_dir(&flash).unwrap();
        let home = flash.join(name);
        assert_eq!(round_trip(&scratch, &home, &home, &flash).stderr, "");
        assert!(scratch.stats()[0].flash_written > 0);
    }
}

#[test]
fn links_and_relative_names_lead_to_the_same_undrained_data() {
    for alias in ["link", "linked/data", "./real/../real//data"] {
        let scratch = Scratch::default();
        fs::create_dir(scratch.path("real")).unwrap();
        symlink("real/data", scratch.path("link")).unwrap();
        symlink("real", scratch.path("linked")).unwrap();
        let (home, flash) = (PathBuf::from(scratch.path("real/data")), Path::new("linked"));
        assert_eq!(round_trip(&scratch, &home, Path::new(alias), flash).stderr, "");
    }
}

/// A new directory whose path has `len` bytes.
fn deep(scratch: &Scratch, len: usize) -> PathBuf {
    let mut path = scratch.root().to_owned();
    while let rest @ 2.. = len.saturating_sub(path.as_os_str().len()) {
        path.push("d".repeat(if rest > 250 { 200 } else { rest - 1 }));
    }
    fs::create_dir_all(&path).unwrap();
    path
}

#[test]
fn paths_near_the_longest_work_or_cost_one_warning() {
    for (home, flash, warns) in [(4000, 3900, false), (4080, 100, true), (100, 4070, true)] {
        let scratch = Scratch::default();
        let (home, flash) = (deep(&scratch, home).join("data"), deep(&scratch, flash));
        let outcome = round_trip(&scratch, &home, &home, &flash);
        if warns {
            outcome.assert_one_warning(&["File name too long"]);
        } else {
            assert_eq!(outcome.stderr, "");
        }
    }
}
