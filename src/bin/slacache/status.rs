//! `slacache status`.

use std::path::{Path, PathBuf};

use serde::Serialize;
use slacache::error::{Context, Error, Kind, Result};
use slacache::settings::Settings;
use slacache::store::flash::admin::{Admin, FileStatus, Item, MissingPart, PartState};
use slacache::store::names::canonical;
use slacache::store::placed::{self, Holding};
use slacache::units::approximate_size as size;

use crate::output::{self, printable, say};

/// Shows what the SSD tier holds, and which files are not complete
///
/// Lifted bytes are the clean ones that are heads of segments. Undrained bytes are not yet in the
/// home file. For a file that a job is using, the figures are those of its last sync or close.
/// A placed file is listed with the bytes of its parts on flash.
///
/// Given a FILE, it works on any host, and names the hosts that hold what the file lacks.
#[derive(clap::Args)]
pub struct Arguments {
    /// Only this file
    file: Option<PathBuf>,
    /// Exit with status 1 unless every such file is there and complete
    #[arg(long)]
    check: bool,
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
    complete: bool,
    missing: Vec<MissingPart>,
}

fn missing_parts(tier: &Admin, file: Option<&Path>, items: &[Item]) -> Result<Vec<MissingPart>> {
    if let Some(file) = file {
        return tier.missing_parts(file);
    }
    let undrained = items.iter().filter(|item| item.status.undrained_bytes > 0);
    let mut files = tier.marked_files()?;
    files.extend(undrained.map(|item| item.home.clone()));
    files.sort();
    files.dedup();
    // The file's own line says what is wrong with a marker.
    Ok(files.iter().flat_map(|file| tier.missing_parts(file).unwrap_or_default()).collect())
}

/// Adds a line for the bytes that are missing, and that no entry here accounts for.
fn add_other_hosts(files: &mut Vec<FileStatus>, missing: &[MissingPart]) {
    for parts in missing.chunk_by(|a, b| a.file == b.file) {
        let here = files.iter().filter(|it| it.file == parts[0].file).map(|it| it.undrained_bytes);
        let all: u64 = parts.iter().map(|part| part.bytes).sum();
        let undrained_bytes = all.saturating_sub(here.sum());
        let is_live =
            |part: &MissingPart| matches!(part.state, PartState::Open | PartState::Draining);
        let (file, in_use) = (parts[0].file.clone(), parts.iter().any(is_live));
        if undrained_bytes > 0 {
            files.push(FileStatus { file, undrained_bytes, in_use, ..FileStatus::default() });
        }
    }
    files.sort_by(|a, b| a.file.cmp(&b.file));
}

fn print(status: &Status, settings: &Settings) -> Result<()> {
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
    if settings.ssd_dirs.is_some() {
        say(format_args!("{} held, of {}", size(status.held_bytes), size(status.capacity_bytes)))?;
    }
    for parts in status.missing.chunk_by(|a, b| a.file == b.file) {
        say(format_args!("{} is not complete:", printable(&parts[0].file)))?;
        for MissingPart { host, bytes, state, .. } in parts {
            let what = if *bytes > 0 { size(*bytes) } else { "a part".into() };
            let state = match state {
                PartState::Open => "which a running job or command is using",
                PartState::Draining => "which a running job is sending home",
                PartState::Undrained => "for `slacache drain` to send home",
                PartState::Lost => "some of it lost with its job",
            };
            say(format_args!("  {what} on host {}, {state}", printable(host)))?;
        }
    }
    Ok(())
}

pub fn run(arguments: &Arguments, settings: &Settings) -> Result<()> {
    let file = arguments.file.as_deref().map(output::home_file);
    let tier = output::tier(settings, file.as_deref())?;
    let items = tier.items(file.as_deref())?;
    let missing = missing_parts(&tier, file.as_deref(), &items)?;
    let mut files: Vec<_> = items.into_iter().map(|item| item.status).collect();
    add_other_hosts(&mut files, &missing);
    let (held_bytes, capacity_bytes) = tier.usage()?;
    let mut placed = placed::holdings(&tier.areas())?;
    if let Some(file) = &file {
        placed.retain(|holding| holding.file == canonical(file).display().to_string());
    }
    let found =
        file.as_ref().map_or(Ok(()), |file| file.metadata().context("find", file).map(drop));
    // A file that has taken the name of a lost one is complete as it is.
    let has_undrained = file.is_none() && files.iter().any(|file| file.undrained_bytes > 0);
    let complete = found.is_ok() && missing.is_empty() && !has_undrained;
    let status = Status { held_bytes, capacity_bytes, files, placed, complete, missing };
    if arguments.json { output::say_json(&status) } else { print(&status, settings) }?;
    if complete || !arguments.check {
        return Ok(());
    }
    found?;
    Err(match &file {
        Some(file) => Error::about(file, "not complete"),
        None => Error::new(Kind::Io, "not every file is complete"),
    })
}
