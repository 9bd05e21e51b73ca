//! `slacache evict`.

use std::path::PathBuf;

use slacache::error::Result;
use slacache::settings::Settings;

use crate::output::{self, Done, printable};

/// Frees clean data
///
/// Undrained data, and files that a job has open, are left alone.
#[derive(clap::Args)]
pub struct Arguments {
    /// Only this file
    file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, settings: &Settings) -> Result<()> {
    let file = arguments.file.as_deref().map(output::home_file);
    let mut done = Vec::new();
    for item in output::tier(settings, None)?.items(file.as_deref())? {
        match item.evict().transpose() {
            Some(outcome) => done.push(Done::new(item.status.file, outcome)),
            None => {
                let reason =
                    if item.status.in_use { "a job has it open" } else { "it has undrained data" };
                eprintln!("slacache: kept {}: {reason}", printable(&item.status.file));
            }
        }
    }
    output::conclude(&done, "evicted", arguments.json)
}
