//! Writes scripts for `tests/programs/scripted.c`, and knows what their file may hold.

use std::ffi::{OsStr, OsString};
use std::fmt::{Display, Write};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use slacache_suites::installation::installed;
use slacache_suites::{Job, Outcome, Program, Scratch, command};

use crate::history::{History, put};

pub const RANKS: usize = 3;
const BLOCK: usize = 5000;
const BLOCKS: usize = 256;
pub const SIZE: usize = BLOCK * BLOCKS;

pub struct Script {
    text: String,
    pub history: History,
}

/// As in `support.h`.
pub fn pattern(offset: usize, len: usize, version: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).map(|at| 1 + ((offset + at + version) % 251) as u8).collect();
    let mut bytes = period.repeat(len / 251 + 1);
    bytes.truncate(len);
    bytes
}

/// Every `nth` block's offset in a scattered order, and a rank for it that changes with `turn`.
fn scattered(nth: usize, turn: usize) -> impl Iterator<Item = (usize, usize)> {
    let blocks = (0..BLOCKS).map(|index| index * 389 % BLOCKS);
    let chosen = blocks.filter(move |block| block % nth == 0);
    chosen.map(move |block| ((block / nth + turn) % RANKS, block * BLOCK))
}

impl Script {
    pub fn new() -> Script {
        Script { text: String::new(), history: History::new(Vec::new()) }
    }

    /// Two synced versions, a third that is not, and a close. `interlude` comes before the second.
    pub fn overwrites(interlude: impl FnOnce(Script) -> Script) -> Script {
        let first = Script::new().all("open").scatter(1).sync();
        interlude(first).scatter(2).sync().scatter(3).all("close")
    }

    /// Checks a file that was written by one `scatter(1)`.
    pub fn reader(interlude: impl FnOnce(Script) -> Script) -> Script {
        let read =
            |script: Script, (rank, offset)| script.on(rank, format!("read {offset} {BLOCK} 1"));
        scattered(1, 0).fold(interlude(Script::new().all("open-to-read")), read).all("close")
    }

    pub fn writer() -> Script {
        Script::new().all("open").scatter(1).all("close")
    }

    pub fn on(mut self, rank: impl Display, step: impl Display) -> Script {
        writeln!(self.text, "{rank} {step}").unwrap();
        self
    }

    pub fn all(self, step: impl Display) -> Script {
        self.on(-1, step)
    }

    /// Goes on with the steps of `other`, which keeps their history.
    pub fn then(self, other: &Script) -> Script {
        Script { text: self.text + &other.text, ..self }
    }

    /// Rank 0 takes `step` while the others wait.
    pub fn between(self, step: impl Display) -> Script {
        self.all("barrier").on(0, step).all("barrier")
    }

    fn begin(mut self, change: impl FnOnce(&mut Vec<u8>)) -> Script {
        let step = self.history.change(change);
        self.between(format!("mark begun {step}"))
    }

    /// Independent writes of every `nth` block.
    pub fn scatter(self, nth: usize) -> Script {
        let version = self.history.last() + 1;
        let begun = self.begin(|content| {
            for (_, offset) in scattered(nth, version) {
                put(content, offset, &pattern(offset, BLOCK, version));
            }
        });
        scattered(nth, version).fold(begun, |script, (rank, offset)| {
            script.on(rank, format!("write {offset} {BLOCK} {version}"))
        })
    }

    /// Each rank writes `len` bytes, behind those of the rank before it.
    pub fn stretches(self, len: usize) -> Script {
        let version = self.history.last() + 1;
        let begun = self.begin(|content| put(content, 0, &pattern(0, RANKS * len, version)));
        (0..RANKS)
            .fold(begun, |it, rank| it.on(rank, format!("write {} {len} {version}", rank * len)))
    }

    /// One collective write.
    pub fn share(self, offset: usize, len: usize) -> Script {
        let version = self.history.last() + 1;
        self.begin(|content| put(content, offset, &pattern(offset, len, version)))
            .all(format!("share {offset} {len} {version}"))
    }

    pub fn resize(self, size: usize) -> Script {
        self.begin(|content| content.resize(size, 0)).all(format!("resize {size}"))
    }

    /// Rank 0 cuts the closed file, with no MPI.
    pub fn truncate(self, size: usize) -> Script {
        self.begin(|content| content.resize(size, 0)).between(format!("truncate {size}"))
    }

    fn acknowledge(self, step: &str, kind: &str) -> Script {
        let mark = format!("mark {kind} {}", self.history.last());
        self.all("barrier").all(step).between(mark)
    }

    pub fn sync(self) -> Script {
        self.acknowledge("sync", "synced")
    }

    /// A close, which a kill cannot undo.
    pub fn close(self) -> Script {
        self.acknowledge("close", "synced")
    }

    /// A close that a kill can undo, but not unnoticed.
    pub fn close_in_background(self) -> Script {
        self.acknowledge("close", "closed")
    }

    /// With too little memory for the file, so that unsynced data reaches both tiers.
    pub fn job<'a>(&self, scratch: &'a Scratch, home: impl AsRef<OsStr>) -> Job<'a> {
        let mut name = OsString::from("slacache:");
        name.push(home);
        fs::write(scratch.path("script"), &self.text).unwrap();
        let _ = fs::remove_file(scratch.path("marks"));
        let job = Job::new(scratch, &Program::c("scripted"), RANKS).arg(scratch.path("script"));
        job.arg(name).slow_home().setting("memory", "64K")
    }

    #[track_caller]
    pub fn assert_complete(&self, home: impl AsRef<Path>) {
        let last = self.history.last();
        self.history.allows(&fs::read(home).expect("the home file"), last, last).unwrap();
    }
}

/// The last steps that the latest job in `scratch` had synced, closed in the background and begun.
pub fn progress(scratch: &Scratch) -> [usize; 3] {
    let marks = fs::read_to_string(scratch.path("marks")).unwrap_or_default();
    ["synced ", "closed ", "begun "].map(|kind| {
        marks.lines().rev().find_map(|line| line.strip_prefix(kind)?.parse().ok()).unwrap_or(0)
    })
}

#[track_caller]
pub fn assert_unharmed(outcome: &Outcome) -> &Outcome {
    outcome.assert_no_errors().assert_reported(RANKS, "class", "MPI_SUCCESS")
}

/// `slacache VERB FILE`. With no `ssd_dirs`, the file's marker leads to its data.
pub fn tool(verb: &str, home: impl AsRef<OsStr>) -> Command {
    let mut tool = command(installed("bin/slacache"));
    tool.arg(verb).arg(home);
    tool
}

/// The files in all areas of the scratch directory's SSD tier.
pub fn flash_files(scratch: &Scratch, suffix: &str) -> Vec<PathBuf> {
    let list =
        |directory: PathBuf| fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let areas: Vec<_> = scratch.ssd_dirs().split(',').map(PathBuf::from).flat_map(list).collect();
    let files = areas.into_iter().flat_map(list);
    let mut files: Vec<_> = files.filter(|file| file.to_str().unwrap().ends_with(suffix)).collect();
    files.sort();
    files
}
