//! HARL's comparisons of planned and fixed stripes, on its 6 disks and 2 flash servers, as
//! Markdown tables.

use anyhow::Result;
use slacache_testbed::Figures;

use crate::{
    planning::{Plan, Planning},
    rows::{FOUR_REGIONS, PLACEMENT_ROWS, Workload},
    runner::{Runner, Side},
    site::{Site, Told},
    spread::median_of,
};

const FIXED: &str = "--fixed 64K";

fn stripes(plan: &Plan) -> String {
    let pairs =
        plan.regions.iter().map(|r| format!("{}K, {}K", r.disk_stripe >> 10, r.flash_stripe >> 10));
    let mut pairs: Vec<_> = pairs.collect();
    pairs.dedup();
    pairs.join("; ")
}

pub fn print(runner: &Runner, runs: u16) -> Result<()> {
    let site = Site::emulated(Figures { hdd_servers: 6, ssd_servers: 2, ..Figures::default() })?
        .telling(Told::Shape);
    let planning = Planning::calibrate(runner, &site)?;
    // MB/s and seconds.
    let measure = |workload: &Workload, side: Side| {
        median_of(runs, || {
            let speed = runner.last_job(&site, workload, side, 1)?.speed;
            Ok([speed.mb_per_second, speed.seconds])
        })
    };

    println!(
        "| Workload | `ufs:` | Fixed 64K | Planned | Gain | Published gain | Stripes | \
         Fixed, s: predicted, measured | Planned, s: predicted, measured |"
    );
    println!("|---|--:|--:|--:|--:|--:|---|--:|--:|");
    for (title, published, workload) in PLACEMENT_ROWS {
        let [fixed_plan, plan] = planning.plans(workload, [FIXED, ""])?;
        let [ufs, _] = measure(workload, Side::Ufs(""))?;
        let [fixed, fixed_seconds] = measure(workload, fixed_plan.side())?;
        let [planned, seconds] = measure(workload, plan.side())?;
        println!(
            "| {title} | {ufs:.0} | {fixed:.0} | {planned:.0} | {:.2}× | {published} | {} | \
             {:.2}, {fixed_seconds:.2} | {:.2}, {seconds:.2} |",
            planned / fixed,
            stripes(&plan),
            fixed_plan.seconds,
            plan.seconds,
        );
    }

    println!("\n| Four regions | Layout | MB/s | Gain | Stripes | Seconds: predicted, measured |");
    println!("|---|---|--:|--:|---|--:|");
    for (title, workload) in FOUR_REGIONS {
        let plans = planning.plans(workload, [FIXED, "--single", ""])?;
        let by_region = format!("By region, {} found", plans[2].regions.len());
        let mut fixed = None;
        for (layout, plan) in ["Fixed 64K", "Best single pair", &by_region].into_iter().zip(&plans)
        {
            let [speed, seconds] = measure(workload, plan.side())?;
            println!(
                "| {title} | {layout} | {speed:.0} | {:.2}× | {} | {:.2}, {seconds:.2} |",
                speed / *fixed.get_or_insert(speed),
                stripes(plan),
                plan.seconds,
            );
        }
    }
    println!(
        "\nEmulated MB/s from open to close on 6 disks and 2 flash servers; medians of {runs} \
         run(s).\nA gain is over fixed 64K stripes on the same servers, and stripes are a disk's and \
         a flash server's."
    );
    Ok(())
}
