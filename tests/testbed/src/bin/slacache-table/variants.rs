//! The workloads on emulators unlike the testbed's, where a constant that was fitted to it shows.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use clap::ValueEnum;
use slacache_testbed::Figures;

use crate::{
    comparison::Comparison,
    grid::{Cell, Grid, Outcome},
    runner::Runner,
    site::Site,
    workloads::{self, Name, chosen},
};

const FLOOR: f64 = 0.9;
/// The estimate is rough, and no run of `ufs:` should take much over 3 s.
const BASELINE_SECONDS: f64 = 2.0;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Variant {
    FewDisks,
    ManyDisks,
    ShortSeeks,
    LongSeeks,
    FastFlash,
    WideStripes,
}

#[derive(clap::Args)]
pub struct Options {
    /// The emulators to run on [default: all]
    #[arg(long, value_name = "NAME,..", value_delimiter = ',')]
    variants: Vec<Variant>,
    /// The workloads to run [default: all]
    #[arg(long, value_name = "NAME,..", value_delimiter = ',')]
    workloads: Vec<Name>,
    /// Also run the driver with the emulator's true figures
    #[arg(long)]
    true_figures: bool,
    /// Where to write the figures
    #[arg(long, value_name = "FILE", default_value = "target/variants.json")]
    json: PathBuf,
}

/// `figures` with flash that is as fast as memory.
pub fn with_fast_flash(figures: Figures) -> Figures {
    Figures { ssd_startup: Duration::from_micros(1), ssd_speed: 10_000, ..figures }
}

impl Variant {
    fn name(self) -> String {
        self.to_possible_value().expect("a name").get_name().into()
    }

    fn figures(self) -> Figures {
        let whole = Figures::default();
        let cut = Figures { cut_calls: true, ..Figures::default() };
        match self {
            Self::FewDisks => Figures { hdd_servers: 2, ..cut },
            Self::ManyDisks => Figures { hdd_servers: 32, ..cut },
            Self::ShortSeeks => Figures { hdd_startup: Duration::from_micros(200), ..whole },
            Self::LongSeeks => Figures { hdd_startup: Duration::from_millis(12), ..cut },
            Self::FastFlash => with_fast_flash(cut),
            Self::WideStripes => Figures {
                hdd_servers: 4,
                hdd_stripe: 1 << 20,
                hdd_startup: Duration::from_millis(5),
                ..whole
            },
        }
    }
}

pub fn print(runner: &Runner, options: &Options, runs: u16) -> Result<()> {
    let mut grid = Grid::create(runner, runs, &options.json)?;
    let variants = chosen(&options.variants);
    for variant in &variants {
        let figures = variant.figures();
        let site = Site::emulated(figures.clone())?;
        for scalable in chosen(&options.workloads).into_iter().map(Name::workload) {
            let arguments = scalable.arguments(scalable.steps_within(BASELINE_SECONDS, &figures));
            let workload = scalable.with(&arguments);
            let result = Comparison::measure(runner, &site, &workload, runs, options.true_figures);
            let (workload, column) = (scalable.title.into(), variant.name());
            let outcome = Outcome::of(result)?;
            let cell = Cell { workload, column, arguments, floor: Some(FLOOR), outcome };
            grid.add(cell, &options.json)?;
        }
    }
    let names: Vec<_> = variants.iter().map(|variant| variant.name()).collect();
    let columns: Vec<_> = names.iter().map(String::as_str).collect();
    println!("{}", grid.markdown("Emulated", &workloads::titles(), &columns));
    println!("| Variant | The testbed's options |\n|---|---|");
    for variant in variants {
        println!("| {} | `{}` |", variant.name(), variant.figures().options());
    }
    grid.conclude(&options.json)
}
