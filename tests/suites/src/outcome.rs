//! What a command left behind, and assertions that show all of it when they fail.

use std::io::{self, Write};
use std::process::ExitStatus;
use std::{fmt, thread};

/// Says why the calling test does nothing. Unlike `eprintln!`, it is shown for a test that passes.
pub fn note_skipped(why: &str) {
    let test = thread::current();
    writeln!(io::stderr(), "skipped {}: {}", test.name().unwrap_or("a test"), why.trim_end())
        .expect("a note on stderr");
}

/// A finished command.
#[must_use = "a command may have failed"]
pub struct Outcome {
    pub(crate) command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Asserts that the command exited with 0.
    #[track_caller]
    pub fn assert_success(&self) -> &Self {
        assert!(self.status.success(), "the command failed\n{self}");
        self
    }

    /// Asserts that the program exited with 0 and printed "No Errors".
    #[track_caller]
    pub fn assert_no_errors(&self) -> &Self {
        let said_so = self.stdout.contains("No Errors");
        assert!(said_so, "the program did not print \"No Errors\"\n{self}");
        self.assert_success()
    }

    /// What a client program printed as `rank RANK KEY=VALUE`. Panics if it did not.
    #[track_caller]
    pub fn reported(&self, rank: usize, key: &str) -> &str {
        let start = format!("rank {rank} {key}=");
        let mut lines = self.stdout.lines();
        match lines.find_map(|line| line.strip_prefix(&start)) {
            Some(value) => value,
            None => panic!("rank {rank} did not report {key}\n{self}"),
        }
    }

    /// Asserts that each of `ranks` ranks reported `value` for `key`.
    #[track_caller]
    pub fn assert_reported(&self, ranks: usize, key: &str, value: &str) -> &Self {
        for rank in 0..ranks {
            let found = self.reported(rank, key);
            assert_eq!(found, value, "{key} on rank {rank}\n{self}");
        }
        self
    }

    /// Asserts that each of `ranks` ranks reported an error message that holds all of `parts`.
    #[track_caller]
    pub fn assert_message(&self, ranks: usize, parts: &[&str]) -> &Self {
        for rank in 0..ranks {
            for part in parts {
                let found = self.reported(rank, "message").contains(part);
                assert!(found, "rank {rank}'s message lacks {part:?}\n{self}");
            }
        }
        self
    }

    /// Asserts that stderr is a single line, and that it holds all of `parts`.
    #[track_caller]
    pub fn assert_one_warning(&self, parts: &[&str]) -> &Self {
        let lines = self.stderr.lines().count();
        assert_eq!(lines, 1, "expected one line on stderr\n{self}");
        self.assert_stderr(parts)
    }

    /// Asserts that stderr holds all of `parts`.
    #[track_caller]
    pub fn assert_stderr(&self, parts: &[&str]) -> &Self {
        for part in parts {
            assert!(self.stderr.contains(part), "stderr lacks {part:?}\n{self}");
        }
        self
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "--- command\n{}", self.command)?;
        writeln!(formatter, "--- {}", self.status)?;
        writeln!(formatter, "--- stdout\n{}", self.stdout.trim_end())?;
        write!(formatter, "--- stderr\n{}", self.stderr.trim_end())
    }
}
