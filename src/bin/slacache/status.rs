//! `slacache status`.

use std::path::PathBuf;

use serde::Serialize;
use slacache::error::Result;
use slacache::settings::Settings;
use slacache::store::flash::admin::FileStatus;
use slacache::store::names::canonical;
use slacache::store::placed::{self, Holding};
use slacache::units::approximate_size as size;

use crate::output::{self, printable, say};

/// Shows what the SSD tier holds: for each file, its clean and its undrained bytes
///
/// Lifted bytes are the clean ones that are heads of segments. Undrained bytes are synced, and
/// not yet in the home file. For a file that a job has open, the figures are those of its last sync.
/// A placed file is listed with the bytes of its parts on flash.
#[derive(clap::Args)]
pub struct Arguments {
    /// Only this file
    file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Status {
    held_bytes: u64,
    capacity_bytes: u64,
    files: Vec<FileStatus>,
    placed: Vec<Holding>,
}

pub fn run(arguments: &Arguments, settings: &Settings) -> Result<()> {
    let file = arguments.file.as_deref().map(output::home_file);
    let tier = output::tier(settings, file.as_deref())?;
    let files = tier.items(file.as_deref())?.into_iter().map(|item| item.status).collect();
    let (held_bytes, capacity_bytes) = tier.usage()?;
    let mut placed = placed::holdings(&tier.areas())?;
    if let Some(file) = &file {
        placed.retain(|holding| holding.file == canonical(file).display().to_string());
    }
    let status = Status { held_bytes, capacity_bytes, files, placed };
    if arguments.json {
        return output::say_json(&status);
    }
    let titles = ["clean", "lifted", "undrained", "on flash"].map(|title| format!("{title:>12}"));
    say(format_args!("{}  {:<8}file", titles.concat(), "state"))?;
    for file in &status.files {
        let [clean, lifted, undrained, logs] =
            [file.clean_bytes, file.lifted_bytes, file.undrained_bytes, file.log_bytes].map(size);
        let state = if file.in_use { "open" } else { "closed" };
        say(format_args!(
            "{clean:>12}{lifted:>12}{undrained:>12}{logs:>12}  {state:<8}{}",
            printable(&file.file)
        ))?;
        if let Some(problem) = &file.problem {
            say(format_args!("{:58}{}", "", printable(problem)))?;
        }
    }
    for Holding { file, bytes, at_home, .. } in &status.placed {
        let remark = if *at_home { "" } else { " (renamed or removed since)" };
        say(format_args!("{:>48}  {:<8}{}{remark}", size(*bytes), "placed", printable(file)))?;
    }
    if settings.ssd_dirs.is_none() {
        return Ok(());
    }
    say(format_args!("{} held, of {}", size(held_bytes), size(capacity_bytes)))
}
