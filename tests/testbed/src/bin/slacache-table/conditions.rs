//! The workloads under the conditions that users meet, with no figures given to the driver.
//!
//! For a condition that needs a cluster, this program runs itself on the cluster's head node.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use slacache_testbed::{Figures, Testbed, scratch};

use crate::{
    cluster,
    comparison::Comparison,
    grid::{Cell, Grid, Outcome},
    json,
    runner::Runner,
    site::Site,
    workloads::{self, Name, chosen},
};
use Condition::{Gluster, GlusterHosts, Hosts, Network, Nfs, NfsHosts, One, PageCache};

const HOSTS: u32 = 4;

/// What a copy of this program and the one that started it share, in a directory.
const HOME: &str = "home";
const CELLS: &str = "cells.json";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Condition {
    /// The emulator, on one host
    One,
    /// The emulator, with a host name for each quarter of the ranks
    Hosts,
    /// The emulator, on four hosts with a network between them
    Network,
    /// ext4 on a loop device on the emulator; writers sync, and readers start cold
    PageCache,
    /// GlusterFS on one host, with flash in memory
    Gluster,
    /// GlusterFS on four hosts
    GlusterHosts,
    /// GlusterFS with client caches on one host: home_type=nfs against ROMIO's nfs:
    Nfs,
    /// The same on four hosts
    NfsHosts,
}

#[derive(clap::Args)]
pub struct Options {
    /// The workloads to run [default: all that have a floor]
    #[arg(long, value_name = "NAME,..", value_delimiter = ',')]
    workloads: Vec<Name>,
    /// The conditions to run them under [default: all]
    #[arg(long, value_name = "NAME,..", value_delimiter = ',')]
    conditions: Vec<Condition>,
    /// Also run the driver with the emulator's true figures
    #[arg(long)]
    true_figures: bool,
    /// Where to write the figures
    #[arg(long, value_name = "FILE", default_value = "target/conditions.json")]
    json: PathBuf,
    /// This is the copy on a head node, which measures one condition
    #[arg(long, hide = true, requires = "exchange")]
    inside: Option<Condition>,
    #[arg(long, hide = true)]
    exchange: Option<PathBuf>,
}

impl Options {
    /// What `slacache-table hosts` measures.
    pub fn for_hosts() -> Self {
        use Name::{Compute, Read, Simple, SmallWrites, Streams, Tiles};
        let (condition, json) = if cluster::is_set_up() {
            (Network, "target/network.json")
        } else {
            (Hosts, "target/hosts.json")
        };
        Self {
            workloads: vec![Compute, Read, Simple, SmallWrites, Streams, Tiles],
            conditions: vec![condition],
            true_figures: true,
            json: json.into(),
            inside: None,
            exchange: None,
        }
    }
}

impl Condition {
    fn title(self) -> &'static str {
        match self {
            One => "One host",
            Hosts => "Four hosts",
            Network => "With a network",
            PageCache => "Page cache",
            Gluster => "GlusterFS, one host",
            GlusterHosts => "GlusterFS, four hosts",
            Nfs => "To nfs:, one host",
            NfsHosts => "To nfs:, four hosts",
        }
    }

    fn hosts(self) -> u32 {
        if matches!(self, Hosts | Network | GlusterHosts | NfsHosts) { HOSTS } else { 1 }
    }

    fn is_emulated(self) -> bool {
        !matches!(self, Gluster | GlusterHosts | Nfs | NfsHosts)
    }

    fn is_nfs(self) -> bool {
        matches!(self, Nfs | NfsHosts)
    }

    /// The least ratio to ROMIO that a change must keep.
    fn floor(self, workload: Name) -> Option<f64> {
        // On one host, on four, and behind a page cache; then on GlusterFS, on one and on four.
        let (emulated, gluster) = match workload {
            Name::Compute => (Some([4.0, 3.0, 3.0]), Some([4.0, 2.0])),
            Name::Read => (Some([1.2, 1.4, 0.9]), Some([1.2, 0.9])),
            Name::Simple => (Some([5.0, 2.5, 0.9]), Some([10.0, 0.9])),
            Name::SmallWrites => (Some([4.0, 4.0, 0.9]), Some([2.0, 0.9])),
            Name::Streams => (Some([2.0, 2.0, 0.9]), Some([0.9, 0.9])),
            Name::Restart => (None, Some([0.9, 0.9])),
            Name::Tiles => (Some([5.0, 3.0, 1.5]), Some([4.0, 2.0])),
            Name::Gaps => (Some([1.0, 1.0, 0.9]), Some([0.9, 0.9])),
            Name::Atomic => (Some([0.9, 0.9, 0.9]), None),
            Name::Iwrite => (Some([1.0, 1.0, 1.0]), None),
            Name::Iread => (Some([1.5, 1.5, 1.5]), None),
            Name::Reopen => (Some([0.8, 0.8, 0.8]), Some([0.8, 0.8])),
            Name::ReadBack => (Some([4.0, 3.0, 0.9]), None),
        };
        Some(match self {
            One => emulated?[0],
            Hosts | Network => emulated?[1],
            PageCache => emulated?[2],
            Gluster => gluster?[0],
            GlusterHosts => gluster?[1],
            Nfs | NfsHosts => {
                let names = [Name::Compute, Name::Read, Name::Simple, Name::SmallWrites];
                names.contains(&workload).then_some(1.0)?
            }
        })
    }

    /// `exchange` is given on the head node of a cluster that this program has started.
    fn site(self, exchange: Option<&Path>) -> Result<Site> {
        let figures = Figures { cut_calls: true, ..Figures::default() };
        let site = match (self, exchange) {
            (_, Some(exchange)) if !self.is_emulated() => {
                Site::gluster(exchange.join(HOME), self.is_nfs())?
            }
            (_, Some(_)) => {
                let backing = Path::new(cluster::MEMORY);
                Site::on(Testbed::mount_with(&figures, None, Some(backing))?, figures)
            }
            (Network, None) => Site::emulated(figures)?,
            _ => Site::on_this_machine(figures, self.hosts(), self == PageCache)?,
        };
        Ok(site.with_hosts(self.hosts()))
    }
}

struct Run<'a> {
    runner: &'a Runner,
    options: &'a Options,
    runs: u16,
    json: PathBuf,
    grid: Grid,
}

impl Run<'_> {
    fn workloads(&self, condition: Condition) -> Vec<Name> {
        let mut names = chosen(&self.options.workloads);
        names.retain(|&name| condition.floor(name).is_some() || !self.options.workloads.is_empty());
        names
    }

    fn measure(&mut self, condition: Condition, site: Result<Site>) -> Result<()> {
        for name in self.workloads(condition) {
            let workload = name.workload();
            let arguments = workload.arguments(workload.steps);
            let outcome = match &site {
                Ok(site) => Outcome::of(Comparison::measure(
                    self.runner,
                    site,
                    &workload.with(&arguments),
                    self.runs,
                    self.options.true_figures,
                ))?,
                Err(cause) => Outcome::NotMeasured(format!("{cause:#}")),
            };
            let (workload, column) = (workload.title.into(), condition.title().into());
            let cell = Cell { workload, column, arguments, floor: condition.floor(name), outcome };
            self.grid.add(cell, &self.json)?;
        }
        Ok(())
    }

    fn measure_in_cluster(&mut self, condition: Condition) -> Result<()> {
        let exchange = scratch::under(&std::env::temp_dir())?;
        let home = exchange.path().join(HOME);
        std::fs::create_dir(&home)?;
        let shared = (!condition.is_emulated()).then_some(&*home);
        let start = || cluster::start(condition.hosts(), shared, condition.is_nfs());
        if let Err(cause) = cluster::attempt(start().arg("true")) {
            return self.measure(condition, Err(cause));
        }
        let mut copy = start();
        copy.arg(std::env::current_exe()?).args(std::env::args_os().skip(1));
        copy.args(["--inside", condition.to_possible_value().expect("a name").get_name()]);
        copy.arg("--exchange").arg(exchange.path());
        let status = self.runner.launcher.run_in_foreground(copy)?;
        ensure!(status.success(), "the run on the cluster failed ({status})");
        self.grid.cells.extend(json::load::<Grid>(&exchange.path().join(CELLS))?.cells);
        json::save(&self.json, &self.grid)
    }
}

pub fn print(runner: &Runner, options: &Options, runs: u16) -> Result<()> {
    let exchange = options.exchange.as_deref();
    let json = exchange.map_or_else(|| options.json.clone(), |exchange| exchange.join(CELLS));
    let mut run = Run { runner, options, runs, grid: Grid::create(runner, runs, &json)?, json };
    if let Some(condition) = options.inside {
        return run.measure(condition, condition.site(exchange));
    }
    for condition in chosen(&options.conditions) {
        if !condition.is_emulated() || condition == Network && !cluster::is_set_up() {
            run.measure_in_cluster(condition)?;
        } else {
            run.measure(condition, condition.site(None))?;
        }
    }
    for (heading, emulated) in [("Emulated", true), ("Not emulated", false)] {
        let conditions = Condition::value_variants().iter();
        let conditions = conditions.filter(|condition| condition.is_emulated() == emulated);
        let columns: Vec<_> = conditions.map(|condition| condition.title()).collect();
        print!("{}", run.grid.markdown(heading, &workloads::titles(), &columns));
    }
    run.grid.conclude_against("`ufs:`, or `nfs:` where a column says so,", &run.json)
}
