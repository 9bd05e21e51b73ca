//! `slacache report`.

mod advice;
mod charts;
mod facts;
mod page;
mod raster;

use std::path::PathBuf;

use slacache::error::{Context, Error, Kind, Result};
use slacache::settings::Settings;

use crate::output::{printable, say};
use crate::simulate::study::{self, Study};
use crate::trace::Source;
use advice::Evidence;
use facts::Facts;

/// Writes one page of plots and advice about a trace
///
/// The page is a single HTML file, with no scripts, that loads nothing from the network.
#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    source: Source,
    /// Where to write the page
    #[arg(short, long, value_name = "FILE.html")]
    output: PathBuf,
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn run(arguments: &Arguments, settings: &Settings) -> Result<()> {
    let Arguments { source, output } = arguments;
    if source.is_at(output) {
        return Err(Error::about(output, "this is the trace; write the page to another file"));
    }
    let trace = source.read()?;
    let settings = trace.settings.as_ref().unwrap_or(settings);
    let points =
        Study::new(settings, study::default_memories(&trace, settings, true)).run(&trace)?;
    let evidence = Evidence { facts: &Facts::of(&trace), points: &points, settings };
    let page = page::render(&trace, &evidence)
        .map_err(|cause| Error::new(Kind::Internal, format!("cannot draw the page: {cause}")))?;
    std::fs::write(output, page).context("write", output)?;
    say(format_args!("wrote {}", printable(&output.display().to_string())))
}
