//! `slacache manual` and `slacache completions`, made from the definitions that parse the arguments.

use std::path::PathBuf;

use clap_complete::Shell;
use slacache::error::{Context, Result};

use crate::output::say;

/// Writes the manual pages, slacache.1 and one for each command
#[derive(clap::Args)]
pub struct Pages {
    /// Where to put them, such as ~/.local/share/man/man1
    directory: PathBuf,
}

/// Prints a script that completes this command's arguments in a shell
#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn write_pages(Pages { directory }: &Pages, command: clap::Command) -> Result<()> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(command, directory))
        .context("write in", directory)
}

pub fn print_completions(arguments: &Completions, mut command: clap::Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut command, "slacache", &mut script);
    say(String::from_utf8_lossy(&script).trim_end())
}
