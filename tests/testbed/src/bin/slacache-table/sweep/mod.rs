//! A seeded search for workloads on which the driver is slower than `ufs:`.

mod case;
mod report;
mod size;

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::{
    comparison::{BaselineFailed, Comparison},
    grid::Outcome,
    json,
    rows::{Storage, Workload},
    runner::Runner,
    site::Site,
};
use case::Case;
use report::{Entry, FLOOR, Report};

#[derive(clap::Args)]
pub struct Options {
    /// How many workloads
    #[arg(long, value_name = "N", default_value_t = 200)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    count: u16,
    /// Decides the workloads
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Run only these of the seed's workloads, which are counted from 0
    #[arg(long, value_name = "INDEX,..", value_delimiter = ',', conflicts_with = "count")]
    only: Vec<u16>,
    /// Print the workloads, and run none
    #[arg(long)]
    list: bool,
    /// Where to write the figures
    #[arg(long, value_name = "FILE", default_value = "target/sweep.json")]
    json: PathBuf,
}

impl Options {
    fn cases(&self) -> impl Iterator<Item = (usize, Case)> {
        let last = self.only.iter().copied().max().unwrap_or(self.count - 1);
        let cases = (0..=last).zip(case::series(self.seed));
        let cases = cases.filter(|(index, _)| self.only.is_empty() || self.only.contains(index));
        cases.map(|(index, case)| (index.into(), case))
    }
}

/// The outcome that stands, and the first run's ratio if that called for `runs` more.
fn measure(runner: &Runner, case: &Case, runs: u16) -> Result<(Outcome, Option<f64>)> {
    let site = match Site::on_this_machine(case.figures.clone(), case.hosts, case.page_cache) {
        Ok(site) => site,
        Err(cause) => return Ok((Outcome::NotMeasured(format!("{cause:#}")), None)),
    };
    let arguments = &case.arguments();
    let workload =
        Workload { storage: Storage::Tiers, ranks: case.ranks, arguments, settings: &[] };
    let compare = |runs| match Comparison::measure(runner, &site, &workload, runs, false) {
        Err(error) if error.is::<BaselineFailed>() => {
            Ok(Outcome::NotMeasured(format!("{error:#}")))
        }
        result => Outcome::of(result),
    };
    match compare(1)? {
        Outcome::Measured(first) if first.ratio.median < FLOOR => {
            Ok((compare(runs)?, Some(first.ratio.median)))
        }
        outcome => Ok((outcome, None)),
    }
}

pub fn print(runner: &Runner, options: &Options, runs: u16) -> Result<()> {
    if options.list {
        options.cases().for_each(|(index, case)| println!("{index:>3}  {case}"));
        return Ok(());
    }
    let (driver, seed) = (runner.driver.clone(), options.seed);
    let overrides = runner.overrides.iter().cloned().collect();
    let mut report = Report { driver, seed, overrides, workloads: Vec::new() };
    // Now, so that a bad path does not waste the measurements.
    json::save(&options.json, &report)?;
    for (index, case) in options.cases() {
        let (outcome, first_ratio) = measure(runner, &case, runs)?;
        let again = first_ratio.map(|ratio| format!(", run again after {ratio:.2}×"));
        let missed = matches!(&outcome, Outcome::Measured(sides) if sides.ratio.median < FLOOR);
        println!(
            "ci/table sweep --seed {seed} --only {index:<3}  # {outcome}{}{}; {case}",
            again.unwrap_or_default(),
            if missed { ": **MISSED**" } else { "" },
        );
        let (workload, estimated_ufs_seconds) = (case.to_string(), size::baseline_seconds(&case));
        report.workloads.push(Entry {
            index,
            workload,
            estimated_ufs_seconds,
            first_ratio,
            outcome,
        });
        json::save(&options.json, &report)?;
    }
    println!("\n{}\nThe figures are in {}.", report.markdown(), options.json.display());
    ensure!(report.failures() == 0, "the driver failed on {} of the workloads", report.failures());
    Ok(())
}
