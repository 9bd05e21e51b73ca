//! Whether the settings can be used, and which of them the user has changed.

use slacache::error::Result;
use slacache::settings::{Drain, Settings, Sources};

use super::findings::Findings;

/// The settings, and a warning for each unknown name.
pub fn resolve() -> Result<(Settings, Vec<String>)> {
    Sources::from_environment(Vec::new()).resolve()
}

/// The names and values that are not the defaults.
pub fn changed(settings: &Settings) -> Vec<(String, String)> {
    let pairs = settings.shown().into_iter().zip(Settings::default().shown());
    let changed = pairs.filter(|(now, default)| now != default);
    changed.map(|((name, value), _)| (name.into(), value)).collect()
}

/// `None` if a job could not use them.
pub fn check(findings: &mut Findings) -> Option<Settings> {
    let (settings, unknown) =
        resolve().map_err(|error| findings.note("settings", Err(error))).ok()?;
    let changed: Vec<_> =
        changed(&settings).iter().map(|(name, value)| format!("{name}={value}")).collect();
    let shown = if changed.is_empty() { "all are the defaults".into() } else { changed.join(" ") };
    findings.ok("settings", shown);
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
