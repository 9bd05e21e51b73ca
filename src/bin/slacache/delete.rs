//! `slacache delete`.

use std::path::PathBuf;

use slacache::error::Result;
use slacache::settings::Sources;

use crate::output;

/// Deletes a file as MPI_File_delete does
///
/// Unlike rm, it also removes a placed file's parts, and whatever the SSD tier holds of a file.
#[derive(clap::Args)]
pub struct Arguments {
    /// The files to delete
    #[arg(required = true)]
    file: Vec<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let sources = Sources::from_environment(Vec::new());
    let delete = |file: &PathBuf| slacache::file::delete(&output::home_file(file), &sources);
    arguments.file.iter().try_for_each(delete)
}
