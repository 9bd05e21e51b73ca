//! Runs a command in a clean environment and within a time limit.

use std::env;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::NamedTempFile;
use wait_timeout::ChildExt;

use crate::Outcome;

/// Only a hang comes near this, even on a busy machine.
pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(120);

/// A command that inherits no setting of slacache, of ROMIO or of this harness.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        let bytes = name.as_encoded_bytes();
        if bytes.starts_with(b"SLACACHE_") || bytes.starts_with(b"ROMIO_") {
            command.env_remove(name);
        }
    }
    command.env("LC_ALL", "C");
    command
}

/// Runs `command` to its end, whether it succeeds or not. Panics if it hangs.
#[track_caller]
pub fn run(command: &mut Command) -> Outcome {
    run_within(command, TIME_LIMIT)
}

#[track_caller]
pub(crate) fn run_within(command: &mut Command, limit: Duration) -> Outcome {
    // Files, because a pipe can fill up, or be held open by a stray rank.
    let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("a file for output"));
    let mut child = command
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(stdout.reopen().expect("the file for stdout"))
        .stderr(stderr.reopen().expect("the file for stderr"))
        .spawn()
        .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    let hung = !ends_within(&mut child, limit);
    if hung {
        stop(&mut child);
    }
    let status = child.wait().expect("the child's status");
    let [stdout, stderr] = [stdout, stderr].map(|file| {
        String::from_utf8_lossy(&fs::read(file).expect("the child's output")).into_owned()
    });
    let outcome = Outcome { command: format!("{command:?}"), status, stdout, stderr };
    assert!(!hung, "stopped after {limit:?}\n{outcome}");
    outcome
}

fn ends_within(child: &mut Child, limit: Duration) -> bool {
    let status = child.wait_timeout(limit).expect("the child's status");
    status.is_some()
}

/// mpiexec puts each rank in a session of its own, so it first gets the chance to end them.
fn stop(child: &mut Child) {
    for signal in [Signal::TERM, Signal::KILL] {
        // The child has not been reaped, so its number still names its own group.
        kill_process_group(Pid::from_child(child), signal).expect("a signal to the child's group");
        if ends_within(child, Duration::from_secs(5)) {
            return;
        }
    }
}
