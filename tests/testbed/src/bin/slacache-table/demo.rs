//! The demonstration: BTIO and small writes with both drivers, and where the driver put the bytes.

use std::fs;

use anyhow::{Context, Result};
use serde::Deserialize;
use slacache_testbed::Figures;
use tempfile::NamedTempFile;

use crate::{
    rows::{DEMO, Workload},
    runner::{Runner, Side},
    site::Site,
};

/// The part of the driver's `stats` line that concerns a job that only writes.
#[derive(Deserialize)]
struct Statistics {
    requested_written: u64,
    home_written: u64,
    flash_written: u64,
    drained: u64,
    bypassed: u64,
    blocked_seconds: f64,
}

pub fn print(runner: &Runner) -> Result<()> {
    let site = match Site::emulated(Figures::default()) {
        Ok(site) => {
            println!("On 8 emulated disks and 4 emulated flash servers.");
            site
        }
        Err(why) => {
            println!("FUSE is not available: {why:#}.");
            println!("Running on plain directories, where flash is no faster than the home file.");
            Site::under(&std::env::temp_dir())?
        }
    };
    println!("Time runs from open to close, when the home file is complete.");
    for (title, workload) in DEMO {
        println!("\n{title}");
        compare(runner, &site, workload)?;
    }
    Ok(())
}

fn compare(runner: &Runner, site: &Site, workload: &Workload) -> Result<()> {
    let stats = NamedTempFile::new()?;
    let baseline = runner.baseline(site, workload)?;
    let settings = [("stats", stats.path().into())];
    let speed = runner.last_job(site, workload, Side::Driver(&settings), 1)?.speed;
    println!(
        "  ufs: {:.1} MB/s   {}: {:.1} MB/s   {:.2}×   ({}{:.0} MB on {} ranks, both verified)",
        baseline.mb_per_second,
        runner.driver,
        speed.mb_per_second,
        speed.mb_per_second / baseline.mb_per_second,
        site.testbed().map_or("", |_| "emulated; "),
        speed.bytes as f64 / 1e6,
        workload.ranks,
    );
    match fs::read_to_string(&stats)?.lines().last() {
        Some(line) => print_destinations(
            &serde_json::from_str(line).context("cannot understand the driver's statistics")?,
        ),
        None => println!("  {}: wrote no statistics", runner.driver),
    }
    Ok(())
}

fn print_destinations(stats: &Statistics) {
    for (what, bytes) in [
        ("written by the program", stats.requested_written),
        ("written to flash", stats.flash_written),
        ("drained from flash", stats.drained),
        ("written to the home file", stats.home_written),
        ("sent around the cache", stats.bypassed),
    ] {
        println!("    {what:<26}{:>8.1} MB", bytes as f64 / 1e6);
    }
    println!("    {:<26}{:>8.2} s", "time blocked", stats.blocked_seconds);
}
