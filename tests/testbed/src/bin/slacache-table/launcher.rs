//! Runs an installation's programs, each with a clean environment and a time limit.

use std::{
    fmt, fs,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use slacache_testbed::process::{Ending, Interrupts};
use tempfile::NamedTempFile;

use crate::cluster;

/// The error that ends a whole table, where any other ends only its row.
#[derive(Debug)]
pub struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("interrupted")
    }
}

/// An MPI, with `slacache-bench` built for it.
pub struct Installation(PathBuf);

impl Installation {
    pub fn at(prefix: &Path) -> Result<Self> {
        let installation = Self(prefix.into());
        for path in ["mpiexec", "slacache-bench"].map(|name| installation.program(name)) {
            ensure!(path.is_file(), "{} is missing; run make install", path.display());
        }
        Ok(installation)
    }

    pub fn program(&self, name: &str) -> PathBuf {
        self.0.join("bin").join(name)
    }

    /// One of its programs, with none of the variables that would change what is measured.
    pub fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.program(name));
        command.env_remove("ROMIO_FSTYPE_FORCE").env_remove("ROMIO_HINTS");
        // A program that was built for another prefix must not bring that one's library.
        command.env_remove("PNETCDF_HINTS").env("LD_LIBRARY_PATH", self.0.join("lib"));
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"SLACACHE_") {
                command.env_remove(name);
            }
        }
        command
    }

    pub fn job(&self, ranks: u32, program: &Path) -> Command {
        self.job_on(1, ranks, program)
    }

    /// Ranks go to the hosts in blocks. Unless mpiexec is set up for real ones, a host is a name:
    /// a loopback address, so that whatever resolves it stays on this machine.
    pub fn job_on(&self, hosts: u32, ranks: u32, program: &Path) -> Command {
        let (mut command, each) = (self.command("mpiexec"), ranks.div_ceil(hosts));
        command.args(["-n", &ranks.to_string()]);
        if hosts > 1 && cluster::is_set_up() {
            command.args(["-ppn", &each.to_string()]);
        } else if hosts > 1 {
            let rank = "${PMI_RANK:-$OMPI_COMM_WORLD_RANK}";
            let script = format!(r#"hostname "127.0.0.$((2 + {rank} / {each}))" && exec "$@""#);
            command.env("MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "127.0.0.1");
            command.args(["unshare", "-u", "sh", "-c", &script, "rank"]);
        }
        command.arg(program);
        command
    }
}

pub struct Launcher {
    timeout: Duration,
    interrupts: Interrupts,
}

impl Launcher {
    pub fn new(timeout: Duration) -> Result<Self> {
        Ok(Self { timeout, interrupts: Interrupts::catch()? })
    }

    /// Returns the standard output. Warnings and errors go straight to the user.
    pub fn run(&self, command: Command) -> Result<String> {
        Ok(self.run_all(vec![command])?.concat())
    }

    /// For a command that prints to the user, and keeps time limits of its own.
    pub fn run_in_foreground(&self, mut command: Command) -> Result<ExitStatus> {
        match self.interrupts.supervise(command.spawn()?, None)? {
            Ending::Exited(status) => Ok(status),
            Ending::TimedOut | Ending::Interrupted { .. } => bail!(Interrupted),
        }
    }

    /// Runs `commands` at the same time.
    pub fn run_all(&self, mut commands: Vec<Command>) -> Result<Vec<String>> {
        let started: Vec<_> = commands.iter_mut().map(start).collect();
        let finish = |(command, started): (&Command, Result<_>)| {
            started.and_then(|(child, output)| self.finish(command, child, &output))
        };
        // Each is waited for, even if an earlier one has failed.
        let outcomes: Vec<_> = commands.iter().zip(started).map(finish).collect();
        outcomes.into_iter().collect()
    }

    fn finish(&self, command: &Command, child: Child, output: &NamedTempFile) -> Result<String> {
        let outcome = match self.interrupts.supervise(child, Some(self.timeout))? {
            Ending::Exited(status) if status.success() => return Ok(fs::read_to_string(output)?),
            Ending::Exited(status) => format!("failed ({status})"),
            Ending::TimedOut => format!("took over {:?} (see --timeout)", self.timeout),
            Ending::Interrupted { .. } => bail!(Interrupted),
        };
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let words: Vec<_> = words.map(|word| word.to_string_lossy()).collect();
        let printed = fs::read_to_string(output)?;
        bail!("{}", format!("{} {outcome}\n{printed}", words.join(" ")).trim_end())
    }
}

fn start(command: &mut Command) -> Result<(Child, NamedTempFile)> {
    let output = NamedTempFile::new()?;
    // With a group of its own, Ctrl-C reaches the job once, through us.
    let child = command.stdin(Stdio::null()).stdout(output.reopen()?).process_group(0).spawn();
    Ok((child.with_context(|| format!("cannot run {}", command.get_program().display()))?, output))
}
