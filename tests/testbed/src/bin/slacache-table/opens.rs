//! What it costs to open and close a small file, as a Markdown table.

use std::path::Path;

use anyhow::Result;

use crate::{
    rows::SMALL_FILES,
    runner::{Runner, Side},
    site::Site,
    spread::{in_turn, median},
};

pub fn print(runner: &Runner, runs: u16, directory: Option<&Path>) -> Result<()> {
    let site = directory.map_or_else(Site::tmpfs, Site::under)?;
    println!(
        "| Open, 4 KiB on each of 4 ranks, close | `ufs:`, ms | `{}:`, ms | More |",
        runner.driver
    );
    println!("|---|--:|--:|--:|");
    for (title, workload) in SMALL_FILES {
        let sides = [Side::Ufs(""), Side::Driver(&[])];
        let rounds = in_turn(runs, sides.len(), |side| {
            Ok(1e3 * runner.last_job(&site, workload, sides[side], 1)?.speed.seconds)
        })?;
        let [ufs, driver] = [0, 1].map(|side| median(&rounds, |round| round[side]));
        let more = median(&rounds, |round| round[1] - round[0]);
        println!("| {title} | {ufs:.2} | {driver:.2} | {more:.2} |");
    }
    Ok(())
}
