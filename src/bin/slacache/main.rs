//! The `slacache` command. It links no MPI, and reads the same variables and file as the driver.

mod calibrate;
mod delete;
mod drain;
mod evict;
mod export;
mod output;
mod plan;
mod report;
mod simulate;
mod status;
mod trace;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use slacache::error::Result;
use slacache::logging;
use slacache::settings::{Settings, Sources};

#[derive(Parser)]
#[command(
    version,
    about = "Looks after slacache's SSD tier, and helps to choose its settings",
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
}

fn settings() -> Result<Settings> {
    let (settings, warnings) = Sources::from_environment(Vec::new()).resolve()?;
    logging::apply(&settings.log);
    warnings.into_iter().for_each(logging::warn_once);
    Ok(settings)
}

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    let outcome = settings().and_then(|settings| match command {
        Command::Status(arguments) => status::run(&arguments, &settings),
        Command::Drain(arguments) => drain::run(&arguments, &settings),
        Command::Evict(arguments) => evict::run(&arguments, &settings),
        Command::Calibrate(arguments) => calibrate::run(&arguments, &settings),
        Command::Simulate(arguments) => simulate::run(&arguments, &settings),
        Command::Report(arguments) => report::run(&arguments, &settings),
        Command::Plan(arguments) => plan::run(&arguments, &settings),
        Command::Export(arguments) => export::run(&arguments),
        Command::Delete(arguments) => delete::run(&arguments),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("slacache: {}", output::printable(&error.message));
            ExitCode::FAILURE
        }
    }
}
