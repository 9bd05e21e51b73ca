//! Describes an MPI job and runs it through the installation's mpiexec, on loopback or on the hosts
//! of a [`crate::Cluster`].

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::process::Command;
use std::time::Duration;

use crate::hosts::Hosts;
use crate::process::{TIME_LIMIT, run_within};
use crate::{Mpi, Outcome, Program, Scratch, command};

const LOOPBACK: &str = "127.0.0.1";

/// A job that has yet to run. It runs in its scratch directory.
#[must_use = "a job does nothing until it is run"]
pub struct Job<'a> {
    scratch: &'a Scratch,
    mpiexec: Command,
    /// What comes before `slacache run` or the program.
    wrappers: Vec<OsString>,
    words: Vec<OsString>,
    mpi: Mpi,
    /// Whether each rank starts through `slacache run`.
    interposed: bool,
    hosts: Hosts,
    time_limit: Duration,
}

impl<'a> Job<'a> {
    pub fn new(scratch: &'a Scratch, program: &Program, ranks: usize) -> Self {
        let mut mpiexec = command(program.mpi.path("bin/mpiexec"));
        // The launchers of the other MPIs keep to loopback by themselves.
        if !program.mpi.is_interposed() {
            mpiexec.env("MPIR_CVAR_CH3_INTERFACE_HOSTNAME", LOOPBACK);
            mpiexec.args(["-launcher", "fork", "-localhost", LOOPBACK, "-hosts", LOOPBACK]);
        }
        Self::through(mpiexec, scratch, program, ranks)
    }

    /// `mpiexec` already knows its hosts.
    pub(crate) fn through(
        mut mpiexec: Command,
        scratch: &'a Scratch,
        program: &Program,
        ranks: usize,
    ) -> Self {
        let (mpi, interposed) = (program.mpi.clone(), program.mpi.is_interposed());
        mpiexec.current_dir(scratch.root()).args(["-n", &ranks.to_string()]);
        if !interposed {
            mpiexec.env("LD_LIBRARY_PATH", mpi.path("lib"));
        }
        Self {
            scratch,
            mpiexec,
            wrappers: Vec::new(),
            words: vec![program.path().into()],
            mpi,
            interposed,
            hosts: Hosts { count: 1, ..Hosts::default() },
            time_limit: TIME_LIMIT,
        }
    }

    pub fn arg(mut self, word: impl AsRef<OsStr>) -> Self {
        self.words.push(word.as_ref().into());
        self
    }

    pub fn args(self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        words.into_iter().fold(self, Self::arg)
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.mpiexec.env(name, value);
        self
    }

    /// Gives a setting, such as `memory`, as its variable. The last value given wins.
    pub fn setting(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env(&format!("SLACACHE_{}", name.to_uppercase()), value)
    }

    /// Sends a program whose file names have no prefix through `driver`.
    pub fn force_driver(self, driver: &str) -> Self {
        match (self.mpi.is_interposed(), driver) {
            (false, _) => self.env("ROMIO_FSTYPE_FORCE", format!("{driver}:")),
            (true, "slacache") => self,
            (true, _) => self.without_interposer(),
        }
    }

    /// Starts the program itself, and not through `slacache run`.
    pub fn without_interposer(self) -> Self {
        Self { interposed: false, ..self }
    }

    /// Adds an SSD tier of two directories.
    pub fn ssd_tier(self) -> Self {
        let directories = self.scratch.ssd_dirs();
        self.setting("ssd_dirs", directories)
    }

    /// Declares the home file system slow. On a fast one the driver goes straight through, and
    /// neither stages writes nor caches.
    pub fn slow_home(self) -> Self {
        self.setting("hdd_startup", "2ms")
            .setting("hdd_bandwidth", "50M")
            .setting("hdd_servers", "8")
            .setting("hdd_stripe", "64K")
            .setting("page_cache", "off")
    }

    /// Puts every stage on the path: a slow home, and an SSD tier that admits everything.
    pub fn every_stage(self) -> Self {
        self.slow_home().ssd_tier().setting("admit", "all")
    }

    /// Has new files placed over three disks and two flash servers, in regions so small that
    /// most requests cross several stripes.
    pub fn placed(self) -> Self {
        let (plan, disks) = (self.scratch.plan(), self.scratch.hdd_dirs());
        self.ssd_tier().setting("layout", plan).setting("hdd_dirs", disks)
    }

    /// Keeps the driver's statistics for [`Scratch::stats`].
    pub fn record_stats(self) -> Self {
        let file = self.scratch.stats_file();
        self.setting("stats", file)
    }

    /// Spreads the ranks over pretend hosts. Ask [`crate::can_pretend_hosts`] first.
    pub fn hosts(self, hosts: usize) -> Self {
        Self { hosts: Hosts { count: hosts, ..self.hosts }, ..self }
    }

    /// The same for the hosts with these numbers, which each have an SSD tier of their own.
    pub fn hosts_with_own_flash(self, hosts: Range<usize>) -> Self {
        let hosts =
            Hosts { count: hosts.len(), first: hosts.start, own_flash: true, uneven: false };
        self.ssd_tier().on(hosts)
    }

    pub(crate) fn on(self, hosts: Hosts) -> Self {
        Self { hosts, ..self }
    }

    /// The same, with one rank on each host but the last.
    pub fn uneven_hosts(self, hosts: usize) -> Self {
        Self { hosts: Hosts { count: hosts, uneven: true, ..self.hosts }, ..self }
    }

    /// Puts every stage on the path, with so little memory and flash that both overflow.
    pub fn tiny_limits(self) -> Self {
        self.every_stage().setting("memory", "64K").setting("ssd_capacity", "2M")
    }

    /// Starts each rank through a command that takes the rank's own as its arguments.
    pub fn under(mut self, wrapper: &[&str]) -> Self {
        self.wrappers.splice(..0, wrapper.iter().map(OsString::from));
        self
    }

    /// Starts mpiexec itself through such a command.
    pub fn within(self, wrapper: &[&str]) -> Self {
        let mut mpiexec = command(wrapper[0]);
        mpiexec.args(&wrapper[1..]).arg(self.mpiexec.get_program()).args(self.mpiexec.get_args());
        mpiexec.envs(self.mpiexec.get_envs().filter_map(|(name, value)| Some((name, value?))));
        mpiexec.current_dir(self.scratch.root());
        Self { mpiexec, ..self }
    }

    /// How long the job may run before it counts as hung and is stopped.
    pub fn time_limit(self, time_limit: Duration) -> Self {
        Self { time_limit, ..self }
    }

    /// Runs the job to its end, whether it succeeds or not. Panics if it hangs.
    #[track_caller]
    pub fn run(mut self) -> Outcome {
        if self.hosts.count > 1 || self.hosts.own_flash {
            self.mpiexec.args(self.hosts.wrapper());
        }
        self.mpiexec.args(self.wrappers);
        if self.interposed {
            self.mpiexec.arg(self.mpi.path("bin/slacache")).arg("run");
        }
        run_within(self.mpiexec.args(self.words), self.time_limit)
    }
}
