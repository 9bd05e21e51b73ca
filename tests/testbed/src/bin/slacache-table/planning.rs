//! Gets plans for a workload as a user would: calibrate, trace a run, and `slacache plan`.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;
use slacache_testbed::comma_separated;
use tempfile::TempDir;

use crate::{
    rows::{Storage, Workload},
    runner::{Runner, Setting, Side},
    site::Site,
};

#[derive(Deserialize)]
pub struct Region {
    pub disk_stripe: u64,
    pub flash_stripe: u64,
}

/// What `slacache plan --json` prints.
#[derive(Deserialize)]
pub struct Plan {
    pub regions: Vec<Region>,
    /// Predicted.
    pub seconds: f64,
    #[serde(skip)]
    settings: Vec<Setting<'static>>,
}

impl Plan {
    pub fn side(&self) -> Side<'_> {
        Side::Driver(&self.settings)
    }
}

/// Its plans last as long as it does.
pub struct Planning<'a> {
    runner: &'a Runner,
    site: &'a Site,
    directory: TempDir,
    servers: Vec<Setting<'static>>,
}

impl<'a> Planning<'a> {
    pub fn calibrate(runner: &'a Runner, site: &'a Site) -> Result<Self> {
        let (directory, mut command) = (TempDir::new()?, runner.mpich.command("slacache"));
        command.args(["calibrate", "--size", "128M", "--home"]).arg(site.home());
        for (name, value) in site.settings(Storage::Tiers).into_iter().chain(site.shape()) {
            command.env(format!("SLACACHE_{}", name.to_uppercase()), value);
        }
        let config = directory.path().join("config.toml");
        fs::write(&config, runner.launcher.run(command)?)?;
        let disks = site.testbed().context("plans need the emulated servers")?.hdd_dirs();
        let mut servers = vec![("hdd_dirs", comma_separated(&disks)), ("config", config.into())];
        servers.extend(site.shape());
        Ok(Self { runner, site, directory, servers })
    }

    /// Traces `workload` once, and makes one plan with each of `flags`.
    pub fn plans<const N: usize>(
        &self,
        workload: &Workload,
        flags: [&str; N],
    ) -> Result<[Plan; N]> {
        let directory = TempDir::new_in(&self.directory)?.keep();
        let trace = directory.join("trace");
        let tracing = [("trace", trace.clone().into()), ("admit", "none".into())];
        self.runner.jobs(self.site, workload, Side::Driver(&tracing), 1)?;
        let plan = |(index, flags): (usize, &str)| {
            let path: PathBuf = directory.join(format!("{index}.plan"));
            let mut command = self.runner.mpich.command("slacache");
            command.args(["plan", "--json"]).args(flags.split_whitespace());
            command.arg(&trace).arg("-o").arg(&path);
            self.runner.configure(&mut command, self.site, workload, &self.servers);
            let plan: Plan = serde_json::from_str(&self.runner.launcher.run(command)?)?;
            // The job is told where the servers are, and nothing of their speed.
            Ok(Plan { settings: vec![self.servers[0].clone(), ("layout", path.into())], ..plan })
        };
        let plans = flags.into_iter().enumerate().map(plan).collect::<Result<Vec<_>>>()?;
        Ok(plans.try_into().ok().expect("one plan for each"))
    }
}
