//! `slacache drain`.

use std::path::{Path, PathBuf};

use slacache::comm::Host;
use slacache::error::{Context, Result};
use slacache::settings::Settings;
use slacache::store::Progress;
use slacache::store::flash::admin::{Admin, Item};
use slacache::store::flash::recovery::Choice;

use crate::output::{self, Done};

/// Recovers undrained data and sends it home
///
/// Exit status 0 means that every such home file is complete. If a running job has the file
/// open, that job is asked to drain it, and this waits until it has.
///
/// After a job on several hosts, run it on each of them, in any order or all at once. It sends home
/// what its host can reach, and fails while other hosts still hold parts, unless --local is given.
///
/// If a home file has changed since its data was left on flash, both are kept and the command
/// fails. Choose with --force or --discard. If the file was only moved, give its new name.
#[derive(clap::Args)]
pub struct Arguments {
    /// Only this file
    file: Option<PathBuf>,
    /// Write the undrained data over a home file that has changed, or create it again. Also accept a
    /// file whose job lost part of it, and take data over from a host whose locks cannot be seen
    #[arg(long, requires = "file", conflicts_with = "discard")]
    force: bool,
    /// Throw the undrained data away, and keep the home file as it is
    #[arg(long, requires = "file")]
    discard: bool,
    /// Succeed once this host holds nothing more, even if other hosts still do
    #[arg(long)]
    local: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Whether this host has nothing that `file` lacks. Other hosts may.
fn is_done_here(tier: &Admin, file: &Path) -> Result<bool> {
    let has_none = tier
        .items(Some(file))?
        .iter()
        .all(|item| item.status.undrained_bytes == 0 && item.status.problem.is_none());
    let is_elsewhere = tier.missing_parts(file)?.iter().all(|part| part.host != Host::name());
    Ok(has_none && is_elsewhere && file.exists())
}

impl Arguments {
    fn attempt(
        &self,
        tier: &Admin,
        file: &Path,
        drain: impl FnOnce(Progress<'_>) -> Result<u64>,
    ) -> Done {
        let name = file.display().to_string();
        let (bar, mut own) = (output::progress_bar(&name, 0), 0);
        let outcome = drain(&mut |sent, total| {
            bar.set_length(total);
            bar.set_position(sent);
            own = total;
        });
        bar.finish_and_clear();
        let is_excused = outcome.is_err() && self.local && is_done_here(tier, file) == Ok(true);
        Done::new(name, if is_excused { Ok(own) } else { outcome })
    }
}

pub fn run(arguments: &Arguments, settings: &Settings) -> Result<()> {
    let file = arguments.file.as_deref().map(output::home_file);
    let tier = &output::tier(settings, file.as_deref())?;
    let choice = match arguments {
        Arguments { force: true, .. } => Choice::Force,
        Arguments { discard: true, .. } => Choice::Discard,
        _ => Choice::Drain,
    };
    let drain_file = |file: &PathBuf| {
        arguments.attempt(tier, file, |progress| {
            let bytes = tier.drain_file(file, choice, progress)?;
            // A misspelt name must not pass for a complete file.
            if bytes == 0 { file.metadata().context("find", file).map(|_| 0) } else { Ok(bytes) }
        })
    };
    let done = match file {
        Some(file) => vec![drain_file(&file)],
        None => {
            let marked = tier.marked_files()?;
            let mut done: Vec<_> = marked.iter().map(drain_file).collect();
            let is_left = |item: &Item| {
                (item.status.undrained_bytes > 0 || item.status.problem.is_some())
                    && !marked.contains(&item.home)
            };
            let drain =
                |item: Item| arguments.attempt(tier, &item.home, |it| item.drain(choice, it));
            done.extend(tier.items(None)?.into_iter().filter(is_left).map(drain));
            done
        }
    };
    output::conclude(&done, if arguments.discard { "discarded" } else { "drained" }, arguments.json)
}
