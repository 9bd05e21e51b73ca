//! `slacache doctor`.

mod installation;
mod storage;

use std::fmt::Display;
use std::path::PathBuf;

use serde::Serialize;
use slacache::error::{Error, Kind, Result};
use slacache::settings::{Drain, Settings, Sources};

use crate::output::{self, printable, say};

/// Checks the installation and the settings, and says what is wrong
///
/// Run it where the job will run, with the job's variables. It fails only on a problem: something
/// that would fail an open, keep the driver or a setting from working, or put data at risk.
#[derive(clap::Args)]
pub struct Arguments {
    /// Also check a directory that the job's files will be in
    #[arg(long, value_name = "DIR")]
    home: Option<PathBuf>,
    /// Also say which front end would serve this program of yours, or what to build
    #[arg(long, value_name = "FILE")]
    program: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    verdict: Verdict,
    subject: &'static str,
    text: String,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(&mut self, verdict: Verdict, subject: &'static str, text: impl Display) {
        self.0.push(Finding { verdict, subject, text: text.to_string() });
    }

    fn warn(&mut self, subject: &'static str, text: impl Display) {
        self.add(Verdict::Warning, subject, text);
    }

    /// An error is a problem.
    fn note(&mut self, subject: &'static str, outcome: Result<String>) {
        match outcome {
            Ok(text) => self.add(Verdict::Ok, subject, text),
            Err(error) => self.add(Verdict::Problem, subject, error),
        }
    }
}

/// `None` if a job could not use them.
fn settings(findings: &mut Findings) -> Option<Settings> {
    let resolved = Sources::from_environment(Vec::new()).resolve();
    let (settings, unknown) =
        resolved.map_err(|error| findings.note("settings", Err(error))).ok()?;
    let changed = settings.shown().into_iter().zip(Settings::default().shown());
    let changed = changed.filter(|(now, default)| now != default);
    let changed: Vec<_> = changed.map(|((name, value), _)| format!("{name}={value}")).collect();
    let shown = if changed.is_empty() { "all are the defaults".into() } else { changed.join(" ") };
    findings.note("settings", Ok(shown));
    unknown.into_iter().for_each(|text| findings.warn("settings", text));
    if settings.drain == Drain::Lazy && settings.ssd_dirs.is_none() {
        findings.warn("settings", "drain=lazy does nothing without ssd_dirs");
    }
    if settings.drain == Drain::Background && settings.ssd_dirs.is_none() {
        findings
            .warn("settings", "without ssd_dirs, drain=background holds only what fits in memory");
    }
    if settings.hdd_dirs.is_some() && settings.layout.is_none() {
        findings.warn("settings", "hdd_dirs does nothing in a job without layout");
    }
    Some(settings)
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut findings = Findings::default();
    installation::check(&mut findings, arguments.program.as_deref());
    if let Some(settings) = settings(&mut findings) {
        storage::check(&mut findings, &settings);
    }
    if let Some(home) = &arguments.home {
        storage::check_home(&mut findings, &output::home_file(home));
    }
    if arguments.json {
        output::say_json(&findings.0)?;
    } else {
        for Finding { verdict, subject, text } in &findings.0 {
            let verdict = ["ok", "warning", "PROBLEM"][*verdict as usize];
            say(format_args!("{verdict:<9}{subject:<10}{}", printable(text)))?;
        }
    }
    match findings.0.iter().filter(|finding| finding.verdict == Verdict::Problem).count() {
        0 => Ok(()),
        count => Err(Error::new(Kind::Io, format!("found {count} problem(s)"))),
    }
}
