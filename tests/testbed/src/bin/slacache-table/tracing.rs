//! What it costs to record a trace, as a Markdown table.

use std::{fs, path::Path};

use anyhow::{Result, ensure};

use crate::{
    rows::BTIO_IN_MEMORY,
    runner::{Runner, Side},
    site::Site,
    spread::{in_turn, median},
};

pub fn print(runner: &Runner, runs: u16, directory: Option<&Path>) -> Result<()> {
    let site = directory.map_or_else(Site::tmpfs, Site::under)?;
    let traces = site.home().join("traces");
    let tracing = [("trace", traces.clone().into())];
    // The second untraced side shows how far the median moves by chance.
    let sides = [Side::Driver(&[]), Side::Driver(&tracing), Side::Driver(&[])];
    let rounds = in_turn(runs, sides.len(), |side| {
        let job = runner.last_job(&site, &BTIO_IN_MEMORY, sides[side], 1)?;
        ensure!(side != 1 || fs::read_dir(&traces)?.next().is_some(), "no trace was recorded");
        Ok(1e3 * job.speed.seconds)
    })?;
    println!("| BTIO full, 16 ranks | Median ms | Over the untraced run of its round |");
    println!("|---|--:|--:|");
    for (side, title) in ["Untraced", "Traced", "Untraced again"].iter().enumerate() {
        let more = 100.0 * (median(&rounds, |round| round[side] / round[0]) - 1.0);
        println!("| {title} | {:.1} | {more:+.1}% |", median(&rounds, |round| round[side]));
    }
    Ok(())
}
