//! The table of speeds: alternating runs of `ufs:`, the driver and its peers, judged by their
//! median ratio.

mod chart;
mod flash_io;
mod line;
mod measure;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use slacache_testbed::Figures;

use crate::{
    json,
    launcher::{Installation, Interrupted},
    rows::{BENCH, FLASH_IO, Row, TINY_PIECES},
    runner::Runner,
    site::Told,
};
use line::{Line, Reached};
use measure::{Bench, UNSTEADY};

#[derive(clap::Args)]
pub struct Options {
    /// The rows to run [default: all]
    #[arg(long, value_name = "N,N", value_delimiter = ',', value_parser = parse_row)]
    rows: Vec<u8>,
    /// Leave the peers out
    #[arg(long)]
    no_peers: bool,
    /// Open MPI, as ci/mpi lays it out; left out if it is not there
    #[arg(long, value_name = "DIR", default_value = "target/mpis/openmpi")]
    openmpi: PathBuf,
    /// PnetCDF, as ci/pnetcdf lays it out; left out if it is not there
    #[arg(long, value_name = "DIR", default_value = "target/pnetcdf")]
    pnetcdf: PathBuf,
    /// Where to write the figures
    #[arg(long, value_name = "FILE", default_value = "target/bench.json")]
    json: PathBuf,
    /// Where to draw them, if the whole standard table was measured
    #[arg(long, value_name = "FILE", default_value = "docs/images/speed.svg")]
    chart: PathBuf,
    /// Give the driver the emulator's true figures; it gets none otherwise
    #[arg(long)]
    true_figures: bool,
    #[command(flatten)]
    figures: Figures,
}

fn parse_row(text: &str) -> Result<u8, String> {
    let mut numbers: Vec<_> = rows().map(|row| row.number).collect();
    numbers.dedup();
    (text.parse().ok())
        .filter(|number| numbers.contains(number))
        .ok_or_else(|| format!("the rows are {numbers:?}"))
}

fn rows() -> impl Iterator<Item = &'static Row> {
    BENCH.iter().chain([&FLASH_IO]).chain(TINY_PIECES)
}

/// The JSON file.
#[derive(Serialize, Deserialize)]
struct Table {
    driver: String,
    runs: u16,
    overrides: BTreeMap<String, String>,
    /// The options that change the emulator, or what the driver is told of it.
    #[serde(default)]
    emulator: String,
    rows: Vec<Line>,
}

fn write(path: &Path, text: String) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

impl Table {
    fn print_heading(&self, directory: Option<&Path>) {
        let (runs, more) = (self.runs, self.runs.saturating_mul(UNSTEADY));
        println!("MB/s from open to close; medians of {runs} emulated runs, or else of {more}.");
        println!("Limit is the share of what the devices can do. Peers follow their row.");
        for (name, value) in &self.overrides {
            println!("Not the standard table: {name}={value}");
        }
        if !self.emulator.is_empty() {
            println!("Not the standard table: {}", self.emulator);
        }
        if let Some(directory) = directory {
            println!("Not the standard table: {} in place of tmpfs", directory.display());
        }
        line::print_heading(&self.driver);
    }

    fn print_summary(&self) {
        let count = |wanted| self.rows.iter().filter(|line| line.reached >= wanted).count();
        println!(
            "\nOf {} figures, {} reach their floor and {} their aim. Every byte of these was checked.",
            self.rows.len(),
            count(Reached::Floor),
            count(Reached::Aim),
        );
        let peers = self.rows.iter().flat_map(|line| &line.peers);
        let ahead = peers.clone().filter(|peer| peer.driver_ahead.median > 1.0).count();
        if peers.clone().next().is_some() {
            println!("{}: is ahead in {ahead} of {} comparisons.", self.driver, peers.count());
        }
    }
}

/// Draws the chart again from the figures of an earlier run.
pub fn draw(json: &Path, chart: &Path) -> Result<()> {
    let table: Table = json::load(json)?;
    write(chart, chart::svg(&table.rows))
}

pub fn print(
    runner: &Runner,
    options: &Options,
    runs: u16,
    directory: Option<&Path>,
) -> Result<()> {
    let overrides = runner.overrides.iter().cloned().collect();
    let (told, flag) = if options.true_figures {
        (Told::Everything, "--true-figures")
    } else {
        (Told::Nothing, "")
    };
    let emulator = format!("{} {flag}", options.figures.options()).trim().to_owned();
    let mut table =
        Table { driver: runner.driver.clone(), runs, overrides, emulator, rows: Vec::new() };
    // Now, so that a bad path does not waste the measurements.
    json::save(&options.json, &table)?;
    let peers = !options.no_peers;
    let openmpi = Installation::at(&options.openmpi).ok().filter(|_| peers);
    let pnetcdf = Some(&*options.pnetcdf).filter(|path| flash_io::is_in(path));
    if peers && openmpi.is_none() {
        println!("Without OMPIO: {} holds no Open MPI.", options.openmpi.display());
    }
    table.print_heading(directory);
    let bench = Bench { runner, runs, directory, peers, openmpi, figures: &options.figures, told };
    let mut failures = 0;
    for row in rows().filter(|row| options.rows.is_empty() || options.rows.contains(&row.number)) {
        let title = format!("{:>2}  {:<33}", row.number, row.targets[0].title);
        let measured = match pnetcdf {
            _ if row.number != FLASH_IO.number => bench.measure(row),
            Some(pnetcdf) => bench.flash_io(pnetcdf),
            None => {
                println!("{title} left out: {} holds no PnetCDF", options.pnetcdf.display());
                continue;
            }
        };
        match measured {
            Ok(lines) => {
                lines.iter().for_each(|line| line.print(row));
                table.rows.extend(lines);
                json::save(&options.json, &table)?;
            }
            Err(error) if error.is::<Interrupted>() => return Err(error),
            Err(error) => {
                println!("{title} NOT MEASURED");
                eprintln!("slacache-table: {error:#}");
                failures += 1;
            }
        }
    }
    table.print_summary();
    ensure!(failures == 0, "{failures} of the workloads could not be measured");
    println!("The figures are in {}.", options.json.display());
    let standard = table.overrides.is_empty() && directory.is_none() && table.driver == "slacache";
    if standard
        && table.emulator.is_empty()
        && runner.wrapper.is_none()
        && peers
        && options.rows.is_empty()
    {
        write(&options.chart, chart::svg(&table.rows))?;
        println!("The chart is {}.", options.chart.display());
    }
    Ok(())
}
