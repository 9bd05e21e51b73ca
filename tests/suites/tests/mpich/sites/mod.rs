//! Jobs among a real site's file systems and tools. Most of those are imitated here.

mod caching_gluster;
mod local_locks;
mod nfs;
mod tracing_tools;
mod whole_seconds;

use std::fs;
use std::path::PathBuf;

use slacache_suites::installation::{in_checkout, installed};
use slacache_suites::{Clients, Job, Mpi, Outcome, Program, run};

/// The hosts that a job runs on.
#[derive(Clone, Copy)]
enum On {
    Host(usize),
    Both,
}

/// A job of `tests/programs/scripted.c` on the file `data`, with one rank on each host. `steps` have
/// semicolons between them, and one that does not start with a rank is for all.
fn scripted<'a>(clients: &'a Clients, on: On, steps: &str) -> Job<'a> {
    let line = |step: &str| match step.starts_with(|first: char| first.is_ascii_digit()) {
        true => format!("{step}\n"),
        false => format!("-1 {step}\n"),
    };
    let (_, script) =
        tempfile::NamedTempFile::new_in(clients.scratch.root()).unwrap().keep().unwrap();
    fs::write(&script, String::from_iter(steps.split(';').map(str::trim).map(line))).unwrap();
    let job = match on {
        On::Host(host) => clients.job_on(host, &Program::c("scripted"), 1),
        On::Both => clients.job(&Program::c("scripted"), 2),
    };
    job.arg(script).arg(clients.name("data"))
}

#[track_caller]
fn assert_unharmed(outcome: &Outcome) -> &Outcome {
    assert!(!outcome.assert_no_errors().stdout.contains("failed"), "{outcome}");
    outcome
}

/// Checks that the server has what a `write OFFSET LEN VERSION` wrote.
#[track_caller]
fn assert_written(clients: &Clients, offset: usize, len: usize, version: usize) {
    let expected = (offset..offset + len).map(|at| 1 + ((at + version) % 251) as u8);
    let file = fs::read(clients.path("data")).unwrap();
    let found = file.iter().copied().skip(offset).take(len);
    assert!(found.eq(expected), "{len} bytes at {offset} are not of version {version}");
}

/// `slacache drain` of the file, on `host`.
fn drain(clients: &Clients, host: usize, flags: &[&str]) -> Outcome {
    let mut tool = clients.command(host, installed("bin/slacache"));
    run(tool.arg("drain").args(flags).arg(clients.path("data")))
}

/// Has synced data stay on flash.
fn lazy(job: Job<'_>) -> Job<'_> {
    job.every_stage().setting("drain", "lazy")
}

/// `tests/programs/NAME.c`, built for `LD_PRELOAD`.
fn library(name: &str) -> PathBuf {
    let source = in_checkout(&format!("tests/programs/{name}.c"));
    let flags = ["-O2", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-ldl"];
    Mpi::default().build(&format!("{name}.so"), "/usr/bin/gcc", &flags, &[source]).path().into()
}
