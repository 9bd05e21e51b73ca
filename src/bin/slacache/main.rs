//! The `slacache` command. It links no MPI, and reads the same variables and file as the driver.

mod calibrate;
mod delete;
mod doctor;
mod drain;
mod evict;
mod export;
mod manual;
mod output;
mod plan;
mod report;
mod simulate;
mod status;
mod trace;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use slacache::error::Result;
use slacache::logging;
use slacache::settings::{Settings, Sources};

#[derive(Parser)]
#[command(
    name = "slacache",
    version,
    about = "Looks after slacache's SSD tier and placed files, and helps to choose its settings",
    long_about = "Looks after slacache's SSD tier and placed files, and helps to choose its \
                  settings.\n\nslacache is an MPI-IO driver. A program that is built with its MPICH \
                  uses it for files named slacache:PATH, or for all files under \
                  ROMIO_FSTYPE_FORCE=slacache:. The full manual is in share/doc/slacache.",
    after_help = "Settings come from SLACACHE_<NAME> variables and from the TOML file that \
                  SLACACHE_CONFIG names.\nExit status: 0 done, 1 failed, 2 bad usage."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Status(status::Arguments),
    Drain(drain::Arguments),
    Evict(evict::Arguments),
    Calibrate(calibrate::Arguments),
    Simulate(simulate::Arguments),
    Report(report::Arguments),
    Plan(plan::Arguments),
    Export(export::Arguments),
    Delete(delete::Arguments),
    Doctor(doctor::Arguments),
    Manual(manual::Pages),
    Completions(manual::Completions),
}

fn settings() -> Result<Settings> {
    let (settings, warnings) = Sources::from_environment(Vec::new()).resolve()?;
    logging::apply(&settings.log);
    warnings.into_iter().for_each(logging::warn_once);
    Ok(settings)
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Status(arguments) => status::run(&arguments, &settings()?),
        Command::Drain(arguments) => drain::run(&arguments, &settings()?),
        Command::Evict(arguments) => evict::run(&arguments, &settings()?),
        Command::Calibrate(arguments) => calibrate::run(&arguments, &settings()?),
        Command::Simulate(arguments) => simulate::run(&arguments, &settings()?),
        Command::Report(arguments) => report::run(&arguments, &settings()?),
        Command::Plan(arguments) => plan::run(&arguments, &settings()?),
        Command::Export(arguments) => settings().and_then(|_| export::run(&arguments)),
        Command::Delete(arguments) => settings().and_then(|_| delete::run(&arguments)),
        Command::Doctor(arguments) => doctor::run(&arguments),
        Command::Manual(arguments) => manual::write_pages(&arguments, Arguments::command()),
        Command::Completions(shell) => manual::print_completions(&shell, Arguments::command()),
    }
}

fn main() -> ExitCode {
    match run(Arguments::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("slacache: {}", output::printable(&error.message));
            ExitCode::FAILURE
        }
    }
}
