//! The SLA-Cache paper's comparisons of admission and layout, as a Markdown table.

use anyhow::Result;
use slacache_testbed::Figures;

use crate::{
    rows::{PAPER_COLUMNS, PAPER_ROWS, Workload},
    runner::{Runner, Side},
    site::{Site, Told},
};

const CAPTION: &str = "\
Emulated MB/s from open to close, and the ratio to `ufs:`; one run each, 8 ranks, `memory=2M`.
A write includes the drain. A read is the second job on its file. The last column is the bytes
written to flash under selective admission with `auto`, over the bytes that one job moves.";

pub fn print(runner: &Runner) -> Result<()> {
    let site = Site::emulated(Figures::default())?.telling(Told::Shape);
    let titles: Vec<_> = PAPER_COLUMNS.iter().map(|&(title, _)| title).collect();
    println!("| Workload | `ufs:` | {} | Sent to flash |", titles.join(" | "));
    println!("|---|{}", "--:|".repeat(titles.len() + 2));
    for (title, workload) in PAPER_ROWS {
        println!("| {title} | {} |", cells(runner, &site, workload)?.join(" | "));
    }
    println!("\n{CAPTION}");
    for (name, value) in &runner.overrides {
        println!("Every column of the driver also has `{name}={value}`.");
    }
    Ok(())
}

fn cells(runner: &Runner, site: &Site, workload: &Workload) -> Result<Vec<String>> {
    let baseline = runner.baseline(site, workload)?.mb_per_second;
    let jobs = if workload.reads() { 2 } else { 1 };
    let mut cells = vec![format!("{baseline:.0}")];
    let mut flash_share = None;
    for &(_, settings) in PAPER_COLUMNS {
        let workload = Workload { settings, ..*workload };
        let job = runner.last_job(site, &workload, Side::Driver(&[]), jobs)?;
        let speed = job.speed.mb_per_second;
        cells.push(format!("{speed:.0} ({:.2}×)", speed / baseline));
        flash_share = job.flash_share;
    }
    cells.extend(flash_share.map(|share| format!("{:.0}%", 100.0 * share)));
    Ok(cells)
}
