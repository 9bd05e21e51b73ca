//! The workloads that a job on four hosts should gain on, as a Markdown table.

use anyhow::Result;
use slacache_testbed::Figures;

use crate::{
    rows::ON_HOSTS,
    runner::{Runner, Side},
    site::Site,
    spread::{Spread, in_turn},
};

pub const HOSTS: u32 = 4;

pub fn print(runner: &Runner, runs: u16) -> Result<()> {
    let figures = Figures::default();
    let site = Site::emulated(figures.clone())?.with_unknown_shape();
    let true_figures = [
        ("hdd_servers", figures.hdd_servers.to_string()),
        ("hdd_stripe", figures.hdd_stripe.to_string()),
        ("hdd_startup", format!("{}us", figures.hdd_startup.as_micros())),
        ("hdd_bandwidth", (figures.hdd_speed * 1_000_000).to_string()),
        ("ssd_startup", format!("{}us", figures.ssd_startup.as_micros())),
        ("ssd_bandwidth", (figures.ssd_speed * 1_000_000).to_string()),
    ]
    .map(|(name, value)| (name, value.into()));
    let sides = [Side::Ufs(""), Side::Driver(&[]), Side::Driver(&true_figures)];
    let driver = &runner.driver;
    println!(
        "| Workload, emulated | Ranks | `ufs:`, MB/s | `{driver}:` | Ratio (range) | Floor, aim | With the true figures |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (workload, target) in ON_HOSTS {
        let rounds = in_turn(runs, sides.len(), |side| {
            Ok(runner.last_job(&site, workload, sides[side], 1)?.speed.mb_per_second)
        })?;
        let figures: [fn(&Vec<f64>) -> f64; 4] =
            [|run| run[0], |run| run[1], |run| run[1] / run[0], |run| run[2] / run[0]];
        let [ufs, driver, ratio, informed] =
            figures.map(|figure| Spread::of(rounds.iter().map(figure)).expect("one run or more"));
        println!(
            "| {} | {} | {:.0} | {:.0} | **{:.2}×** ({:.2}–{:.2}) | {}, {}{} | {:.2}× |",
            target.title,
            workload.ranks,
            ufs.median,
            driver.median,
            ratio.median,
            ratio.least,
            ratio.most,
            target.floor,
            target.aim,
            if ratio.median < target.floor { ": missed" } else { "" },
            informed.median,
        );
    }
    Ok(())
}
