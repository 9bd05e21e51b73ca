//! The interposer against each MPI's own I/O, and against the ADIO driver on the same MPICH.

use std::path::PathBuf;

use anyhow::Result;
use slacache_testbed::Figures;

use crate::{
    comparison::Comparison,
    grid::{Cell, Grid, Outcome},
    launcher::Installation,
    rows::{BENCH, Workload},
    runner::{Runner, Side},
    site::Site,
    spread::in_turn,
    workloads::Name,
};

/// These MPIs spin while they wait, so each rank needs one of the testbed's two cores.
const RANKS: u32 = 2;
const FLOOR: f64 = 4.0;
/// The rows of the main table on which the front ends are compared, and the least ratio there.
const ROWS: [u8; 3] = [1, 6, 10];
const FLOOR_TO_DRIVER: f64 = 0.9;
const BESIDE_DRIVER: &str = "To the ADIO driver";

#[derive(clap::Args)]
pub struct Options {
    /// The MPIs to run on, by the names that ci/mpi was given
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', default_value = "openmpi,mpich")]
    mpis: Vec<String>,
    /// Workloads to run beside tiles and 8K writes; they have no floor
    #[arg(long, value_name = "NAME,..", value_delimiter = ',')]
    also: Vec<Name>,
    /// Give each of the two ranks a host name of its own, which needs root
    #[arg(long)]
    two_hosts: bool,
    /// The MPICH whose interposer is compared with the ADIO driver, or none
    #[arg(long, value_name = "NAME", default_value = "own")]
    beside_driver: String,
    /// Where to write the figures
    #[arg(long, value_name = "FILE", default_value = "target/interposer.json")]
    json: PathBuf,
}

fn layout(name: &str) -> Result<Installation> {
    Installation::at(&PathBuf::from("target/mpis").join(name))
}

pub fn print(runner: &Runner, options: &Options, runs: u16) -> Result<()> {
    let mut grid = Grid::create(runner, runs, &options.json)?;
    let figures = Figures { cut_calls: true, ..Figures::default() };
    let site = Site::on_this_machine(figures, if options.two_hosts { RANKS } else { 1 }, false)?;
    let mut measure = |title: &str, column: &str, floor, workload: &Workload, sides: [Side; 2]| {
        let seconds =
            |side: usize| Ok(runner.last_job(&site, workload, sides[side], 1)?.speed.seconds);
        let outcome = Outcome::of(in_turn(runs, 2, seconds).map(|rounds| Comparison::of(&rounds)))?;
        let arguments = workload.arguments.into();
        let cell =
            Cell { workload: title.into(), column: column.into(), arguments, floor, outcome };
        grid.add(cell, &options.json)
    };

    let with_floor = [Name::Tiles, Name::SmallWrites];
    let names: Vec<_> = with_floor.iter().chain(&options.also).copied().collect();
    for column in &options.mpis {
        let mpi = layout(column)?;
        for name in &names {
            let scalable = name.workload();
            let arguments = scalable.arguments(scalable.steps);
            let mut workload = Workload { ranks: RANKS, ..scalable.with(&arguments) };
            if *name == Name::SmallWrites {
                // The node has as much memory as with that workload's usual eight ranks.
                workload.settings = &[("memory", "8M")];
            }
            let floor = with_floor.contains(name).then_some(FLOOR);
            let sides = [Side::Stock(&mpi), Side::Interposer(&mpi)];
            measure(scalable.title, column, floor, &workload, sides)?;
        }
    }

    let rows = ROWS.map(|number| format!("Row {number}"));
    if options.beside_driver != "none" {
        let mpi = layout(&options.beside_driver)?;
        for (number, title) in ROWS.iter().zip(&rows) {
            let row = BENCH.iter().rfind(|row| row.number == *number).expect("a row of the table");
            let sides = [Side::Driver(&[]), Side::Interposer(&mpi)];
            measure(title, BESIDE_DRIVER, Some(FLOOR_TO_DRIVER), &row.workload, sides)?;
        }
    }

    let titles: Vec<_> = names.iter().map(|name| name.workload().title).collect();
    let columns: Vec<_> = options.mpis.iter().map(String::as_str).collect();
    print!("{}", grid.markdown("Emulated", &titles, &columns));
    print!("{}", grid.markdown("Emulated", &rows.each_ref().map(String::as_str), &[BESIDE_DRIVER]));
    grid.conclude_against("the MPI's own I/O or the ADIO driver,", &options.json)
}
