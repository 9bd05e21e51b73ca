//! Hosts with their own addresses, processes and shared memory, whose home directory is on
//! GlusterFS. `tests/cluster/start` makes them; they end with this process, however it ends.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde::Deserialize;

use crate::installation::{driver, in_checkout};
use crate::outcome::note_skipped;
use crate::{Job, Program, Scratch, Stats, command, run};

const LACKING_PRIVILEGE: i32 = 77;

/// Who sees the directories that [`Job::ssd_tier`] names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Flash {
    /// All hosts mount the same ones.
    Shared,
    /// Each host has its own, under the same paths.
    Local,
}

pub struct Cluster {
    /// Lives for as long as its standard input is open.
    head: Child,
    hosts: usize,
    scratch: Scratch,
}

impl Cluster {
    /// Starts the hosts. Without the privileges, prints why the calling test is skipped.
    pub fn start(hosts: usize, flash: Flash) -> Option<Self> {
        Self::start_with(hosts, flash, &[])
    }

    /// The same, with clients that cache pages, attributes and names.
    pub fn with_client_caches(hosts: usize, flash: Flash) -> Option<Self> {
        Self::start_with(hosts, flash, &["--client-caches"])
    }

    /// The same, with closes so slow that a host's other opens overlap them.
    pub fn with_slow_close(hosts: usize, flash: Flash) -> Option<Self> {
        Self::start_with(hosts, flash, &["--slow-close"])
    }

    fn start_with(hosts: usize, flash: Flash, options: &[&str]) -> Option<Self> {
        let scratch = Scratch::default();
        let [home, log] = ["home", "cluster.log"].map(|name| scratch.path(name));
        fs::create_dir(&home).expect("the home directory");
        let option = match flash {
            Flash::Shared => "--shared",
            Flash::Local => "--local",
        };
        let mut head = command(in_checkout("tests/cluster/start"))
            .args(options)
            .args(["--hosts", &hosts.to_string(), "--shared", &home])
            .args(scratch.ssd_dirs().split(',').flat_map(|directory| [option, directory]))
            .args(["sh", "-c", "echo ready && exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(fs::File::create(&log).expect("the cluster's log"))
            .spawn()
            .expect("tests/cluster/start");
        let mut lines = BufReader::new(head.stdout.take().expect("it is piped")).lines();
        let mut cluster = Self { head, hosts, scratch };
        if lines.any(|line| line.is_ok_and(|line| line == "ready")) {
            return Some(cluster);
        }
        let status = cluster.head.wait().expect("the cluster's status");
        let why = fs::read_to_string(log).expect("the cluster's log");
        assert_eq!(status.code(), Some(LACKING_PRIVILEGE), "the cluster did not start\n{why}");
        note_skipped(&why);
        None
    }

    /// What host number `host` calls itself.
    pub fn host_name(host: usize) -> String {
        format!("host{host}")
    }

    /// The path of `file` on GlusterFS. Only the hosts see it.
    pub fn path(&self, file: &str) -> String {
        self.scratch.path(&format!("home/{file}"))
    }

    /// The name that opens `file` through the driver under test.
    pub fn name(&self, file: &str) -> String {
        format!("{}:{}", driver(), self.path(file))
    }

    /// The value for `ssd_dirs`.
    pub fn ssd_dirs(&self) -> String {
        self.scratch.ssd_dirs()
    }

    /// A job on all hosts. Ranks go to them in turn.
    pub fn job(&self, program: &Program, ranks: usize) -> Job<'_> {
        self.job_on(0..self.hosts, program, ranks)
    }

    /// A job on some of the hosts.
    pub fn job_on(
        &self,
        hosts: impl IntoIterator<Item = usize>,
        program: &Program,
        ranks: usize,
    ) -> Job<'_> {
        let names: Vec<_> = hosts.into_iter().map(Self::host_name).collect();
        let mut mpiexec = self.on_head(program.mpi.path("bin/mpiexec"));
        mpiexec.args(["-hosts", &names.join(","), "-launcher", "rsh", "-launcher-exec"]);
        mpiexec.arg(in_checkout("tests/cluster/rsh"));
        Job::through(mpiexec, &self.scratch, program, ranks)
    }

    /// A command that runs on one host, for [`run`].
    pub fn command(&self, host: usize, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.on_head(in_checkout("tests/cluster/on"));
        command.arg(Self::host_name(host)).arg(program);
        command
    }

    /// Copies `file` out as `host` sees it, and returns the copy's path.
    #[track_caller]
    pub fn copy_out(&self, host: usize, file: &str) -> String {
        let copy = self.scratch.path(file);
        run(self.command(host, "cp").args([&self.path(file), &copy])).assert_success();
        copy
    }

    /// As [`Scratch::stats`].
    pub fn stats(&self) -> Vec<Stats> {
        self.scratch.stats()
    }

    fn on_head(&self, program: impl AsRef<OsStr>) -> Command {
        let head = self.head.id().to_string();
        let mut command = command("nsenter");
        command
            .args(["--target", &head, "--net", "--uts", "--ipc", "--mount"])
            .arg(format!("--pid=/proc/{head}/ns/pid_for_children"))
            .args(["env", "--chdir"])
            .arg(self.scratch.root())
            .arg(program);
        command
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // This closes its input first.
        self.head.wait().expect("the cluster's status");
    }
}
