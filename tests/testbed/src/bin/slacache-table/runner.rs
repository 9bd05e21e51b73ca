//! Runs a workload's jobs under `mpiexec`, each with a clean environment and a time limit.

use std::{
    cell::Cell,
    ffi::OsString,
    fmt, fs,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use slacache_testbed::process::{Ending, Interrupts};
use tempfile::NamedTempFile;

use crate::{rows::Workload, site::Site};

const VARIABLE_PREFIX: &str = "SLACACHE_";

/// The error that ends a whole table, where any other ends only its row.
#[derive(Debug)]
pub struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("interrupted")
    }
}

/// The line that `slacache-bench --json` prints.
#[derive(Clone, Copy, Deserialize)]
pub struct Speed {
    pub bytes: u64,
    pub seconds: f64,
    pub mb_per_second: f64,
    verified: bool,
}

/// One job, whose data was verified.
#[derive(Clone, Copy)]
pub struct Job {
    pub speed: Speed,
    /// Bytes written to flash by this job and those before it, over the bytes of one job.
    pub flash_share: Option<f64>,
}

pub struct Runner {
    mpiexec: PathBuf,
    program: PathBuf,
    pub driver: String,
    pub overrides: Vec<(String, String)>,
    timeout: Duration,
    interrupts: Interrupts,
    /// Differs for each new file, so that data left from an earlier one cannot verify.
    seed: Cell<u64>,
}

impl Runner {
    pub fn new(
        prefix: &Path,
        driver: String,
        overrides: Vec<(String, String)>,
        timeout: Duration,
    ) -> Result<Self> {
        let installed = |name| {
            let path = prefix.join("bin").join(name);
            ensure!(path.is_file(), "{} is missing; run make install", path.display());
            Ok(path)
        };
        Ok(Self {
            mpiexec: installed("mpiexec")?,
            program: installed("slacache-bench")?,
            driver,
            overrides,
            timeout,
            interrupts: Interrupts::catch()?,
            seed: Cell::new(0),
        })
    }

    /// Runs `workload` with `ufs:`. One job stands for all, since `ufs:` keeps nothing between
    /// them.
    pub fn baseline(&self, site: &Site, workload: &Workload) -> Result<Speed> {
        self.start_afresh(site, workload)?;
        self.measure(self.command(site, workload, "ufs"))
    }

    /// Runs `jobs` jobs in a row with the driver, which appends its statistics to `stats`.
    pub fn driver_jobs(
        &self,
        site: &Site,
        workload: &Workload,
        jobs: usize,
        stats: Option<&Path>,
    ) -> Result<Vec<Job>> {
        let mut settings = site.settings(workload.storage);
        settings.extend(workload.settings.iter().map(|&(name, value)| (name, value.into())));
        settings.extend(stats.map(|path| ("stats", path.into())));
        let overrides = (self.overrides.iter()).map(|(name, value)| (&**name, value.into()));
        let variables: Vec<_> = (settings.into_iter().chain(overrides))
            .map(|(name, value)| (format!("{VARIABLE_PREFIX}{}", name.to_uppercase()), value))
            .collect();

        self.start_afresh(site, workload)?;
        let run_job = |_| {
            let mut command = self.command(site, workload, &self.driver);
            command.envs(variables.iter().cloned());
            let speed = self.measure(command)?;
            let flash_share = site.flash_written().map(|bytes| bytes as f64 / speed.bytes as f64);
            Ok(Job { speed, flash_share })
        };
        (0..jobs).map(run_job).collect()
    }

    fn start_afresh(&self, site: &Site, workload: &Workload) -> Result<()> {
        self.seed.set(self.seed.get() + 1);
        site.clear()?;
        if workload.reads() {
            let mut command = self.command(site, workload, "ufs");
            command.arg("--create-only");
            self.execute(command)?;
        }
        if let Some(testbed) = site.testbed() {
            testbed.reset_counters();
        }
        Ok(())
    }

    fn command(&self, site: &Site, workload: &Workload, driver: &str) -> Command {
        let mut file = OsString::from(format!("{driver}:"));
        file.push(site.file());
        let mut command = Command::new(&self.mpiexec);
        command
            .args(["-n", &workload.ranks.to_string()])
            .arg(&self.program)
            .args(workload.arguments.split(' '))
            .args(["--json", "--seed", &self.seed.get().to_string()])
            .arg(file)
            // It would send both sides of the comparison through one driver.
            .env_remove("ROMIO_FSTYPE_FORCE");
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(VARIABLE_PREFIX.as_bytes()) {
                command.env_remove(name);
            }
        }
        command
    }

    fn measure(&self, command: Command) -> Result<Speed> {
        let output = self.execute(command)?;
        let speed: Speed = (output.lines())
            .find_map(|line| serde_json::from_str(line).ok())
            .with_context(|| format!("slacache-bench printed no result, but {output:?}"))?;
        ensure!(speed.verified, "slacache-bench found wrong data");
        Ok(speed)
    }

    /// Returns the standard output. Warnings and errors go straight to the user.
    fn execute(&self, mut command: Command) -> Result<String> {
        let output = NamedTempFile::new()?;
        let child = command
            .stdin(Stdio::null())
            .stdout(output.reopen()?)
            // Ctrl-C then reaches the job once, through us.
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot run {}", self.mpiexec.display()))?;
        let outcome = match self.interrupts.supervise(child, Some(self.timeout))? {
            Ending::Exited(status) if status.success() => return Ok(fs::read_to_string(&output)?),
            Ending::Exited(status) => format!("failed ({status})"),
            Ending::TimedOut => format!("took over {:?} (see --timeout)", self.timeout),
            Ending::Interrupted { .. } => bail!(Interrupted),
        };
        let words: Vec<_> = command.get_args().map(|word| word.to_string_lossy()).collect();
        let printed = fs::read_to_string(&output)?;
        bail!("{}", format!("mpiexec {} {outcome}\n{printed}", words.join(" ")).trim_end())
    }
}
