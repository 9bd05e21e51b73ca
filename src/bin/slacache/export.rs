//! `slacache export`.

use std::path::PathBuf;

use slacache::error::Result;
use slacache::store::placed::{Export, Exported};
use slacache::units::approximate_size;

use crate::output::{self, printable, say};

/// Turns a placed file into an ordinary one
///
/// With DEST, it writes a copy there and leaves FILE placed. Without, it replaces FILE and removes
/// its parts, which no job may have open. An export that is interrupted loses nothing; run it
/// again. It needs no settings.
#[derive(clap::Args)]
pub struct Arguments {
    /// The placed file
    file: PathBuf,
    /// A new file, or a directory to put it in
    dest: Option<PathBuf>,
    /// FILE is a copy of a description, or was moved to another file system; the parts are kept
    #[arg(long)]
    copied: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let file = output::home_file(&arguments.file);
    let destination = arguments.dest.as_deref().map(output::home_file);
    let export =
        Export { file: &file, destination: destination.as_deref(), copied: arguments.copied };
    let name = file.display().to_string();
    let bar = output::progress_bar(&name, 0);
    let exported = export.run(&mut |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    say(printable(&match exported? {
        Exported::Bytes(bytes) => format!("exported {} of {name}", approximate_size(bytes)),
        Exported::WasOrdinary => format!("{name} is an ordinary file already"),
    }))
}
