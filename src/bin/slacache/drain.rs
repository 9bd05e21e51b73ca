//! `slacache drain`.

use std::path::PathBuf;

use slacache::error::{Context, Result};
use slacache::settings::Settings;
use slacache::store::Progress;
use slacache::store::flash::recovery::Choice;

use crate::output::{self, Done};

/// Recovers undrained data and sends it home
///
/// Exit status 0 means that every such home file is complete. If a running job has the file
/// open, that job is asked to drain it, and this waits until it has.
///
/// If a home file has changed since its data was left on flash, both are kept and the command
/// fails. Choose with --force or --discard. If the file was only moved, give its new name.
#[derive(clap::Args)]
pub struct Arguments {
    /// Only this file
    file: Option<PathBuf>,
    /// Write the undrained data over a home file that has changed, or create it again
    #[arg(long, requires = "file", conflicts_with = "discard")]
    force: bool,
    /// Throw the undrained data away, and keep the home file as it is
    #[arg(long, requires = "file")]
    discard: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn with_progress(file: String, drain: impl FnOnce(Progress<'_>) -> Result<u64>) -> Done {
    let bar = output::progress_bar(&file, 0);
    let outcome = drain(&mut |sent, total| {
        bar.set_length(total);
        bar.set_position(sent);
    });
    bar.finish_and_clear();
    Done::new(file, outcome)
}

pub fn run(arguments: &Arguments, settings: &Settings) -> Result<()> {
    let file = arguments.file.as_deref().map(output::home_file);
    let tier = output::tier(settings, file.as_deref())?;
    let choice = match arguments {
        Arguments { force: true, .. } => Choice::Force,
        Arguments { discard: true, .. } => Choice::Discard,
        _ => Choice::Drain,
    };
    let done = match file {
        Some(file) => vec![with_progress(file.display().to_string(), |progress| {
            let bytes = tier.drain_file(&file, choice, progress)?;
            // A misspelt name must not pass for a complete file.
            if bytes == 0 { file.metadata().context("find", &file).map(|_| 0) } else { Ok(bytes) }
        })],
        None => {
            let items = tier.items(None)?.into_iter();
            let undrained = items
                .filter(|item| item.status.undrained_bytes > 0 || item.status.problem.is_some());
            undrained
                .map(|item| {
                    with_progress(item.status.file.clone(), |progress| item.drain(choice, progress))
                })
                .collect()
        }
    };
    output::conclude(&done, if arguments.discard { "discarded" } else { "drained" }, arguments.json)
}
