//! What it costs to open and close a small file, as a Markdown table.

use std::path::Path;

use anyhow::Result;

use crate::{
    rows::SMALL_FILES,
    runner::{Runner, Side},
    site::Site,
    spread::median_of,
};

pub fn print(runner: &Runner, runs: u16, directory: Option<&Path>) -> Result<()> {
    let site = directory.map_or_else(Site::tmpfs, Site::under)?;
    println!(
        "| Open, 4 KiB on each of 4 ranks, close | `ufs:`, ms | `{}:`, ms | More |",
        runner.driver
    );
    println!("|---|--:|--:|--:|");
    for (title, workload) in SMALL_FILES {
        let [ufs, driver, more] = median_of(runs, || {
            let ufs = 1e3 * runner.baseline(&site, workload)?.seconds;
            let driver =
                1e3 * runner.last_job(&site, workload, Side::Driver(&[]), 1)?.speed.seconds;
            Ok([ufs, driver, driver - ufs])
        })?;
        println!("| {title} | {ufs:.2} | {driver:.2} | {more:.2} |");
    }
    Ok(())
}
