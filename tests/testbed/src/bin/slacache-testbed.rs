//! Mounts the testbed from a shell.

use std::{
    ffi::OsString,
    os::unix::process::ExitStatusExt,
    path::PathBuf,
    process::{Command, ExitCode},
};

use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};
use slacache_testbed::{
    Figures, Testbed, comma_separated,
    process::{Ending, Interrupts},
};

const GUIDE: &str = "\
In the mount, pfs/ is striped over the disks, hddN/ is one of those disks, and ssdN/ is one flash
server. What is stored there is removed at the unmount.

  cat control                       bytes, calls and seeks so far, as JSON
  echo reset > control              set them to zero
  echo fault TIER KIND > control    TIER: disks, flash, pfs, hddN, ssdN
                                    KIND: eio, readonly, full, full:SIZE (after SIZE more), none";

/// Emulates disk and flash servers as a FUSE file system
#[derive(Parser)]
#[command(name = "slacache-testbed", version, after_help = GUIDE)]
struct Cli {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Serve the testbed on an empty directory until interrupted or unmounted
    #[command(after_help = GUIDE)]
    Mount {
        /// The mount point
        dir: PathBuf,
        #[command(flatten)]
        options: Options,
    },
    /// Mount, run a command, unmount, and exit as the command did
    ///
    /// The command finds the mount in $TESTBED, and comma-separated lists of the servers'
    /// directories in $TESTBED_SSD_DIRS and $TESTBED_HDD_DIRS.
    #[command(after_help = GUIDE)]
    Run {
        /// An empty directory to mount on [default: a temporary one]
        #[arg(long)]
        dir: Option<PathBuf>,
        /// The program and its arguments
        #[arg(required = true, last = true)]
        command: Vec<OsString>,
        #[command(flatten)]
        options: Options,
    },
}

#[derive(Args)]
struct Options {
    /// Where the bytes are kept [default: /dev/shm if it has 2 GiB free, else $TMPDIR]
    #[arg(long, value_name = "DIR")]
    backing: Option<PathBuf>,
    #[command(flatten)]
    figures: Figures,
}

fn main() -> ExitCode {
    perform(Cli::parse().action).unwrap_or_else(|error| {
        eprintln!("slacache-testbed: {error:#}");
        ExitCode::FAILURE
    })
}

fn perform(action: Action) -> Result<ExitCode> {
    let interrupts = Interrupts::catch()?;
    let mount = |dir: Option<PathBuf>, options: Options| {
        Testbed::mount_with(&options.figures, dir.as_deref(), options.backing.as_deref())
    };
    match action {
        Action::Mount { dir, options } => {
            let testbed = mount(Some(dir), options)?;
            println!("mounted on {}", testbed.root().display());
            interrupts.wait_until(|| !testbed.pfs().exists());
            Ok(ExitCode::SUCCESS)
        }
        Action::Run { dir, command, options } => run(&mount(dir, options)?, &command, &interrupts),
    }
}

fn run(testbed: &Testbed, command: &[OsString], interrupts: &Interrupts) -> Result<ExitCode> {
    let child = Command::new(&command[0])
        .args(&command[1..])
        .env("TESTBED", testbed.root())
        .env("TESTBED_SSD_DIRS", comma_separated(&testbed.ssd_dirs()))
        .env("TESTBED_HDD_DIRS", comma_separated(&testbed.hdd_dirs()))
        .spawn()
        .with_context(|| format!("cannot run {}", command[0].display()))?;
    // As a shell reports them.
    let code = match interrupts.supervise(child, None)? {
        Ending::Exited(status) => status.code().or(status.signal().map(|signal| 128 + signal)),
        Ending::Interrupted { signal } => Some(128 + signal),
        Ending::TimedOut => None,
    };
    Ok(code.map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8)))
}
