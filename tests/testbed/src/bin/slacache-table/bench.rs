//! The table of speeds: alternating runs of `ufs:` and the driver, judged by their median ratio.

use std::{collections::BTreeMap, fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::{
    rows::{BENCH, Row, Storage, Target},
    runner::{Interrupted, Job, Runner, Speed},
    site::Site,
    spread::Spread,
};

#[derive(clap::Args)]
pub struct Options {
    /// The rows to run [default: all]
    #[arg(long, value_name = "N,N", value_delimiter = ',', value_parser = parse_row)]
    rows: Vec<u8>,
    /// Runs of each driver for each row; an even number lets each go first equally often
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// Also write the figures to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

fn parse_row(text: &str) -> Result<u8, String> {
    let mut numbers: Vec<_> = BENCH.iter().map(|row| row.number).collect();
    numbers.dedup();
    (text.parse().ok())
        .filter(|number| numbers.contains(number))
        .ok_or_else(|| format!("the rows are {numbers:?}"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Reached {
    Nothing,
    Floor,
    Aim,
}

/// One run of each side.
struct Round {
    baseline: Speed,
    jobs: Vec<Job>,
}

/// One line of the table.
#[derive(Serialize)]
struct Line {
    row: u8,
    title: &'static str,
    arguments: &'static str,
    settings: BTreeMap<&'static str, &'static str>,
    emulated: bool,
    ranks: u32,
    ufs_mb_per_second: Spread,
    driver_mb_per_second: Spread,
    driver_seconds: Spread,
    ratio: Spread,
    flash_share: Option<Spread>,
    floor: f64,
    aim: f64,
    reached: Reached,
}

pub fn print(runner: &Runner, options: &Options) -> Result<()> {
    let mut lines = Vec::new();
    // Now, so that a bad path does not waste the measurements.
    save(runner, options, &lines)?;
    print_heading(runner, options);
    let mut failures = 0;
    let wanted = |row: &&Row| options.rows.is_empty() || options.rows.contains(&row.number);
    for row in BENCH.iter().filter(wanted) {
        match measure(runner, row, options.runs) {
            Ok(measured) => {
                measured.iter().for_each(|line| print_line(row, line));
                lines.extend(measured);
                save(runner, options, &lines)?;
            }
            Err(error) if error.is::<Interrupted>() => return Err(error),
            Err(error) => {
                println!("{:>2}  {:<33} NOT MEASURED", row.number, row.targets[0].title);
                eprintln!("slacache-table: {error:#}");
                failures += 1;
            }
        }
    }
    let count = |wanted: &[Reached]| lines.iter().filter(|l| wanted.contains(&l.reached)).count();
    println!(
        "\nOf {} figures, {} reach their floor and {} their aim. Every byte of these was checked.",
        lines.len(),
        count(&[Reached::Floor, Reached::Aim]),
        count(&[Reached::Aim]),
    );
    ensure!(failures == 0, "{failures} of the workloads could not be measured");
    Ok(())
}

fn measure(runner: &Runner, row: &Row, runs: u16) -> Result<Vec<Line>> {
    let site = match row.workload.storage {
        Storage::Tmpfs => Site::tmpfs()?,
        Storage::Tiers | Storage::Disks => Site::emulated()?,
    };
    let jobs = row.targets.iter().map(|target| target.job).fold(1, usize::max);
    let mut rounds = Vec::new();
    for round in 0..runs {
        let baseline = || runner.baseline(&site, &row.workload);
        let driver = || runner.driver_jobs(&site, &row.workload, jobs, None);
        // The sides take turns to go first: with a fixed order, `ufs:` measured against itself
        // can come out a tenth faster in second place.
        let (baseline, jobs) = if round % 2 == 0 {
            (baseline()?, driver()?)
        } else {
            let jobs = driver()?;
            (baseline()?, jobs)
        };
        rounds.push(Round { baseline, jobs });
    }
    Ok((row.targets.iter()).filter_map(|target| summarize(row, target, &rounds)).collect())
}

fn summarize(row: &Row, target: &Target, rounds: &[Round]) -> Option<Line> {
    let job = |round: &Round| round.jobs[target.job - 1];
    let spread = |figure: &dyn Fn(&Round) -> f64| Spread::of(rounds.iter().map(figure));
    // Each run is compared with its neighbour in time, which met the same load on the machine.
    let ratio = spread(&|round| job(round).speed.mb_per_second / round.baseline.mb_per_second)?;
    let flash_share = Spread::of(rounds.iter().filter_map(|round| job(round).flash_share));
    Some(Line {
        row: row.number,
        title: target.title,
        arguments: row.workload.arguments,
        settings: row.workload.settings.iter().copied().collect(),
        emulated: row.workload.storage != Storage::Tmpfs,
        ranks: row.workload.ranks,
        ufs_mb_per_second: spread(&|round| round.baseline.mb_per_second)?,
        driver_mb_per_second: spread(&|round| job(round).speed.mb_per_second)?,
        driver_seconds: spread(&|round| job(round).speed.seconds)?,
        ratio,
        flash_share,
        floor: target.floor,
        aim: target.aim,
        reached: judge(row, target, ratio.median, flash_share.map(|share| share.median)),
    })
}

fn judge(row: &Row, target: &Target, ratio: f64, flash_share: Option<f64>) -> Reached {
    let spares_flash =
        (row.flash_share_below).is_none_or(|limit| flash_share.is_some_and(|share| share < limit));
    if !spares_flash || ratio < target.floor {
        Reached::Nothing
    } else if ratio < target.aim {
        Reached::Floor
    } else {
        Reached::Aim
    }
}

fn print_heading(runner: &Runner, options: &Options) {
    println!("MB/s from open to close; medians, with --runs {}.", options.runs);
    for (name, value) in &runner.overrides {
        println!("Not the standard table: {name}={value}");
    }
    let driver = format!("{}:", runner.driver);
    println!(
        "\n #  {:<33} {:<8} Ranks {:>7} {driver:>9} {:>7} {:<13} Floor   Aim  Reached",
        "Workload", "On", "ufs:", "Ratio", "(range)"
    );
}

fn print_line(row: &Row, line: &Line) {
    let on = if line.emulated { "emulated" } else { "tmpfs" };
    let range = format!("({:.2}-{:.2})", line.ratio.least, line.ratio.most);
    let reached = match line.reached {
        Reached::Nothing => "NO",
        Reached::Floor => "floor",
        Reached::Aim => "aim",
    };
    println!(
        "{:>2}  {:<33} {on:<8} {:>5} {:>7.1} {:>9.1} {:>6.2}× {range:<13} {:>4}× {:>4}×  {reached}",
        line.row,
        line.title,
        line.ranks,
        line.ufs_mb_per_second.median,
        line.driver_mb_per_second.median,
        line.ratio.median,
        line.floor,
        line.aim,
    );
    if let (Some(limit), Some(share)) = (row.flash_share_below, line.flash_share) {
        let (share, limit) = (100.0 * share.median, 100.0 * limit);
        println!("      with {share:.1}% of the bytes on flash; the floor needs under {limit:.0}%");
    }
}

fn save(runner: &Runner, options: &Options, lines: &[Line]) -> Result<()> {
    let Some(path) = &options.json else {
        return Ok(());
    };
    let table = serde_json::json!({
        "driver": runner.driver,
        "runs": options.runs,
        "overrides": runner.overrides.iter().cloned().collect::<BTreeMap<_, _>>(),
        "rows": lines,
    });
    fs::write(path, format!("{table:#}\n"))
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_judged_by_its_ratio_and_by_its_limit_on_flash() {
        let row = BENCH.iter().find(|row| row.number == 9).unwrap();
        let reached = |ratio, share| judge(row, &row.targets[0], ratio, Some(share));
        assert_eq!(reached(0.94, 0.0), Reached::Nothing);
        assert_eq!(reached(0.95, 0.04), Reached::Floor);
        assert_eq!(reached(1.15, 0.04), Reached::Aim);
        assert_eq!(reached(1.15, 0.05), Reached::Nothing);
    }
}
