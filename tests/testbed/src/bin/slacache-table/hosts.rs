//! Two rows of the table on several hosts, under either visibility, as a Markdown table.

use anyhow::{Result, ensure};
use slacache_testbed::Figures;

use crate::{
    rows::BENCH,
    runner::{Runner, Side},
    site::Site,
    spread::{Spread, in_turn},
};

/// A row's number, the visibility, and the least ratio to `ufs:` that it should reach.
const CASES: [(u8, &str, f64); 4] =
    [(1, "immediate", 2.0), (1, "sync", 0.9), (6, "immediate", 0.9), (6, "sync", 3.0)];

pub fn print(runner: &Runner, runs: u16) -> Result<()> {
    let has_hosts = std::env::var_os("HYDRA_HOST_FILE").is_some();
    ensure!(has_hosts, "HYDRA_HOST_FILE names no hosts; run make bench-hosts");
    let site = Site::emulated(Figures::default())?;
    println!(
        "| Row, emulated | `visibility` | `ufs:`, MB/s | `{}:` | Ratio | Floor |",
        runner.driver
    );
    println!("|---|---|--:|--:|--:|--:|");
    for (number, visibility, floor) in CASES {
        let row = BENCH.iter().find(|row| row.number == number).expect("a row of the table");
        let settings = [("visibility", visibility.into())];
        let sides = [Side::Ufs(""), Side::Driver(&settings)];
        let rounds = in_turn(runs, sides.len(), |side| {
            Ok(runner.last_job(&site, &row.workload, sides[side], 1)?.speed.mb_per_second)
        })?;
        let figures: [fn(&Vec<f64>) -> f64; 3] =
            [|run| run[0], |run| run[1], |run| run[1] / run[0]];
        let [ufs, driver, ratio] =
            figures.map(|figure| Spread::of(rounds.iter().map(figure)).expect("one run or more"));
        println!(
            "| {number}. {} | `{visibility}` | {:.0} | {:.0} | {:.2}× ({:.2}–{:.2}) | {floor}× |",
            row.targets[0].title, ufs.median, driver.median, ratio.median, ratio.least, ratio.most,
        );
    }
    Ok(())
}
