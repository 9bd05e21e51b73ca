//! One host's own checks in a job. Each has a time limit, since the other hosts are waiting.

use std::path::{Path, PathBuf};

use slacache::settings::{HomeType, Settings};
use slacache::store::file_system::Detected;

use super::clocks::check_file_times;
use super::time_limit::{TIME_LIMIT, within};
use crate::doctor::findings::{Findings, Verdict};
use crate::doctor::storage::{self, Home};
use crate::doctor::{installation, settings, system};

/// A directory that this host can write, and so can test with the others.
#[derive(Clone)]
pub struct Usable {
    pub path: PathBuf,
    /// What `statfs` says of it.
    pub kind: HomeType,
}

#[derive(Default)]
pub struct Checked {
    pub findings: Findings,
    pub home: Option<Usable>,
    /// The private area in each of `ssd_dirs`.
    pub areas: Vec<Option<Usable>>,
}

impl Usable {
    fn new(path: PathBuf) -> Usable {
        Usable { kind: Detected::in_directory(&path).home_type, path }
    }
}

fn limited<T: Default + Send + 'static>(
    findings: &mut Findings,
    subject: &str,
    what: &Path,
    check: impl FnOnce(&mut Findings) -> T + Send + 'static,
) -> T {
    let outcome = within(TIME_LIMIT, what, || {
        let mut own = Findings::default();
        (check(&mut own), own)
    });
    let (value, own) = outcome.map_err(|it| findings.note(subject, Err(it))).unwrap_or_default();
    findings.0.extend(own.0);
    value
}

fn check_flash(findings: &mut Findings, settings: &Settings) -> Vec<Option<Usable>> {
    storage::check(findings, settings);
    let usable = |directory: &PathBuf| {
        let area = storage::area_in(directory, settings).ok()?;
        storage::try_writing(&area).ok()?;
        // Only the home's file times decide whether cached data is current.
        check_file_times(findings, &area, directory, Verdict::Warning);
        Some(Usable::new(area))
    };
    settings.flash_dirs().iter().map(usable).collect()
}

pub fn check(program: Option<PathBuf>, home: Home) -> Checked {
    let mut findings = Findings::default();
    let settings = limited(&mut findings, "mpi", Path::new("the installation"), move |findings| {
        system::describe(findings);
        installation::check(findings, program.as_deref());
        settings::check(findings)
    });
    let areas = settings.clone().map_or(Vec::new(), |settings| {
        let what = Path::new("a directory that the settings name");
        limited(&mut findings, "ssd_dirs", what, move |findings| check_flash(findings, &settings))
    });
    let home = limited(&mut findings, "home", &home.path.clone(), move |findings| {
        if !home.is_named {
            let text = "no --home is given, so the current directory is tested in its place";
            findings.ok("home", text);
        }
        storage::check_home(findings, &home, settings.as_ref()).then(|| {
            check_file_times(findings, &home.path, &home.path, Verdict::Problem);
            Usable::new(home.path)
        })
    });
    Checked { findings, home, areas }
}
