//! What the tests of the trace commands share: running the tool, and writing small traces.

use std::path::Path;
use std::process::{Command, Output};

/// Runs `slacache VERB TRACE OPTIONS`, away from any settings of the caller's.
pub fn slacache(verb: &str, trace: &Path, options: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_slacache"));
    command.env_clear().arg(verb).arg(trace).args(options).output().unwrap()
}

/// The standard output of a run that must succeed.
pub fn success(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The message of a run that must fail, and not by a panic.
pub fn failure(output: Output) -> String {
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{message}");
    message
}

/// The text of one rank's trace of `file`, with `body` after the header.
pub fn native(open: &str, file: &str, (rank, ranks): (usize, usize), body: &str) -> String {
    let header = serde_json::json!({
        "open": open, "file": file, "rank": rank, "ranks": ranks, "node": 0, "started": 1,
        "collective_buffer": 16 << 20, "settings": { "memory": "1M", "of_a_later_version": "on" },
    });
    format!("slacache-trace 1\n{header}\n{body}")
}
