//! Two pretend hosts that each see one directory through an imitated client of their own.

use std::ffi::OsStr;
use std::fs;
use std::process::Command;

use slacache_testbed::{Client, Quirks};

use crate::hosts::Hosts;
use crate::installation::driver;
use crate::outcome::note_skipped;
use crate::{Job, Program, Scratch, can_pretend_hosts, host_name};

/// The directory in the scratch directory that the hosts share. The test itself sees there what
/// the server has.
pub(crate) const SHARED: &str = "shared";

pub struct Clients {
    // Fields drop in this order: the unmounts must come before the directories are removed.
    _clients: Vec<Client>,
    pub scratch: Scratch,
}

impl Clients {
    /// Mounts the clients. Without the privileges, prints why the calling test is skipped.
    pub fn start(quirks: Quirks) -> Option<Self> {
        let scratch = Scratch::default();
        let backing = scratch.root().join(SHARED);
        fs::create_dir_all(backing.join("flash")).expect("the shared directory");
        let mount = |host| {
            let root = scratch.root().join(host_name(host)).join(SHARED);
            fs::create_dir_all(&root).expect("a mount point");
            Client::mount(&backing, &root, quirks)
        };
        let clients: Result<_, _> = (0..2).map(mount).collect();
        let clients = clients.inspect_err(|why| note_skipped(&format!("{why:#}"))).ok()?;
        can_pretend_hosts().then_some(Self { _clients: clients, scratch })
    }

    /// The path of `file` in the shared directory.
    pub fn path(&self, file: &str) -> String {
        self.scratch.path(&format!("{SHARED}/{file}"))
    }

    /// The name that opens `file` through the driver under test.
    pub fn name(&self, file: &str) -> String {
        format!("{}:{}", driver(), self.path(file))
    }

    /// A value for `ssd_dirs` that is behind the clients too.
    pub fn shared_flash(&self) -> String {
        self.path("flash")
    }

    /// A job on both hosts. Ranks go to them in turn, and each host has its own [`Job::ssd_tier`].
    pub fn job(&self, program: &Program, ranks: usize) -> Job<'_> {
        self.job_among(0, 2, program, ranks)
    }

    /// A job on host 0 or 1.
    pub fn job_on(&self, host: usize, program: &Program, ranks: usize) -> Job<'_> {
        self.job_among(host, 1, program, ranks)
    }

    fn job_among(&self, first: usize, count: usize, program: &Program, ranks: usize) -> Job<'_> {
        self.scratch.ssd_dirs();
        let hosts = Hosts { count, first, own_flash: true, uneven: false };
        Job::new(&self.scratch, program, ranks).on(hosts)
    }

    /// A command that runs on one host, for [`crate::run`]. It has that host's own `ssd_dirs`.
    pub fn command(&self, host: usize, program: impl AsRef<OsStr>) -> Command {
        self.scratch.command_on(host, program)
    }
}
