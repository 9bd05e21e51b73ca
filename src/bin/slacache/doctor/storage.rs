//! Whether the directories that the settings name can be used, and what lies in them.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use slacache::error::{Context, Error, Result};
use slacache::settings::{Directories, Drain, Settings, Value};
use slacache::store::file_system::{self, Component, Detected};
use slacache::store::flash::admin::Admin;
use slacache::store::placed;
use slacache::units::{approximate_size as size, show_size};

use super::findings::{Findings, Verdict};
use super::mount;

/// Writes and syncs a file that leaves no trace, and returns it.
pub fn try_writing(directory: &Path) -> Result<File> {
    let write = |mut file: File| file.write_all(&[0; 4096]).and(file.sync_all()).map(|()| file);
    tempfile::tempfile_in(directory).and_then(write).context("write in", directory)
}

fn try_locking(file: &File, directory: &Path) -> Result<()> {
    let lock = rustix::fs::FlockOperation::NonBlockingLockExclusive;
    rustix::fs::fcntl_lock(file, lock).context("lock a file in", directory)
}

fn free_bytes(file: &File, directory: &Path) -> Result<u64> {
    let space = rustix::fs::fstatvfs(file).context("examine", directory)?;
    Ok(space.f_bavail * space.f_frsize)
}

fn note_free(findings: &mut Findings, subject: &str, directory: &Path, free: u64) {
    let text = format!("{} has {} free", directory.display(), size(free));
    findings.note_room(subject, text, directory, free);
}

fn is_in_memory(file: &File) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|found| found.f_type == libc::TMPFS_MAGIC)
}

/// A directory that the job's files will be in.
#[derive(Clone)]
pub struct Home {
    pub path: PathBuf,
    /// False if the current directory stands in. The job may never write there.
    pub is_named: bool,
}

impl Home {
    /// The verdict if a job could not use it at all.
    pub fn if_unusable(&self) -> Verdict {
        if self.is_named { Verdict::Problem } else { Verdict::Warning }
    }
}

fn show_layout(components: impl Iterator<Item = Component>) -> String {
    let show = |Component { start, stripe, servers, .. }| {
        let from = if start > 0 { format!("from {}, ", show_size(start)) } else { String::new() };
        let over = if servers > 0 { format!(" over {servers} server(s)") } else { String::new() };
        format!("{from}stripes of {}{over}", show_size(stripe))
    };
    components.map(show).collect::<Vec<_>>().join("; ")
}

/// `file` is new, and in `home`.
fn describe_home(findings: &mut Findings, home: &Path, file: &File, settings: Option<&Settings>) {
    let detected = Detected::in_directory(home).home_type;
    let given = settings.and_then(|settings| settings.home_type);
    let source = match given {
        Some(_) => format!("as it is set; statfs gives {}", detected.show()),
        None => "by statfs".into(),
    };
    let (home_type, shown) = (given.unwrap_or(detected), home.display());
    findings.ok("home", format!("{shown} has home_type={}, {source}", home_type.show()));
    let layout = file.metadata().ok().and_then(|it| file_system::of(home_type).layout(file, &it));
    if let Some(layout) = layout {
        let layout = show_layout(layout.components());
        findings.ok("home", format!("a new file in {shown} has {layout}"));
    }
}

/// Returns whether it can be written.
pub fn check_home(findings: &mut Findings, home: &Home, settings: Option<&Settings>) -> bool {
    let path = &home.path;
    let outcome = try_writing(path).and_then(|file| Ok((free_bytes(&file, path)?, file)));
    match &outcome {
        Ok((free, file)) => {
            if let Err(error) = try_locking(file, path) {
                let text = format!("{error}; atomic mode and shared pointers will fail");
                findings.warn("home", text);
            }
            note_free(findings, "home", path, *free);
            describe_home(findings, path, file, settings);
        }
        Err(error) => findings.add(home.if_unusable(), "home", error),
    }
    mount::describe(findings, path);
    outcome.is_ok()
}

/// The SSD tier, as far as it lies in `directories`.
fn tier_in(directories: &[PathBuf], settings: &Settings) -> Result<Admin> {
    Admin::new(&Settings { ssd_dirs: Some(Directories(directories.into())), ..settings.clone() })
}

/// This user's private directory in a server's.
pub fn area_in(directory: &Path, settings: &Settings) -> Result<PathBuf> {
    Ok(tier_in(&[directory.into()], settings)?.areas().remove(0))
}

/// Returns its free bytes.
fn check_server(directory: &Path, settings: &Settings, holds_only_copy: bool) -> Result<u64> {
    let area = &area_in(directory, settings)?;
    let file = try_writing(area)?;
    try_locking(&file, area)?;
    if holds_only_copy && is_in_memory(&file) {
        return Err(Error::about(directory, "is in memory, so a restart would lose synced data"));
    }
    free_bytes(&file, directory)
}

/// Returns those that can be used.
fn check_servers(
    findings: &mut Findings,
    subject: &'static str,
    directories: &[PathBuf],
    settings: &Settings,
) -> Vec<PathBuf> {
    let holds_only_copy = settings.layout.is_some() || settings.drain != Drain::Sync;
    for directory in directories {
        match check_server(directory, settings, holds_only_copy) {
            Ok(free) => note_free(findings, subject, directory, free),
            Err(error) => findings.note(subject, Err(error)),
        }
        mount::describe(findings, directory);
    }
    let has_area = |directory: &&PathBuf| tier_in(&[directory.into()], settings).is_ok();
    directories.iter().filter(has_area).cloned().collect()
}

fn check_entries(findings: &mut Findings, tier: &Admin) -> Result<()> {
    for status in tier.items(None)?.into_iter().map(|item| item.status) {
        let (file, undrained) = (Path::new(&status.file), size(status.undrained_bytes));
        if let Some(problem) = status.problem {
            findings.note("tier", Err(Error::about(file, problem)));
        } else if status.undrained_bytes > 0 && !status.in_use {
            let text = format!("{} lacks {undrained}; run `slacache drain`", file.display());
            findings.warn("tier", text);
        }
    }
    let (held, capacity) = tier.usage()?;
    let text = format!("{} held, of {}", size(held), size(capacity));
    findings.note_room("tier", text, Path::new(""), capacity.saturating_sub(held));
    Ok(())
}

fn check_parts(findings: &mut Findings, tier: &Admin) -> Result<()> {
    for file in placed::holdings(&tier.areas())?.into_iter().filter(|file| !file.at_home) {
        let text = format!(
            "{} was renamed, or removed without its parts; only if it is gone, delete \
             slacache-{}.*.part ({}) on each server",
            file.file,
            file.id,
            size(file.bytes),
        );
        findings.warn("placed", text);
    }
    Ok(())
}

/// Whether a job could write in `directory`, once it has made it if it `may_create`.
fn check_output(findings: &mut Findings, name: &'static str, directory: &Path, may_create: bool) {
    let directory = Path::new(".").join(directory);
    let existing = directory.ancestors().find(|path| !may_create || path.exists());
    if let Err(error) = try_writing(existing.unwrap_or(&directory)) {
        findings.note(name, Err(error));
    }
}

pub fn check(findings: &mut Findings, settings: &Settings) {
    let flash = check_servers(findings, "ssd_dirs", settings.flash_dirs(), settings);
    let disks = settings.hdd_dirs.as_ref().map_or(&[][..], |directories| &directories.0);
    let disks = check_servers(findings, "hdd_dirs", disks, settings);
    if !flash.is_empty() {
        let outcome = tier_in(&flash, settings).and_then(|tier| check_entries(findings, &tier));
        if let Err(error) = outcome {
            findings.note("tier", Err(error));
        }
    }
    let everywhere = tier_in(&[flash, disks].concat(), settings);
    if let Err(error) = everywhere.and_then(|tier| check_parts(findings, &tier)) {
        findings.note("placed", Err(error));
    }
    if let Some(layout) = &settings.layout {
        let fits = |()| format!("{} fits the directories", layout.display());
        findings.note("layout", placed::check_plan(layout, settings).map(fits));
    }
    if let Some(trace) = &settings.trace {
        check_output(findings, "trace", trace, true);
    }
    let stats = settings.stats.as_ref().filter(|to| !to.as_os_str().eq_ignore_ascii_case("stderr"));
    if let Some(directory) = stats.filter(|file| !file.exists()).and_then(|file| file.parent()) {
        check_output(findings, "stats", directory, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layout_is_shown_component_by_component() {
        let first = Component { start: 0, stripe: 1 << 20, servers: 1, first_server: None };
        let second = Component { start: 1 << 30, stripe: 4 << 20, servers: 0, first_server: None };
        let shown = show_layout([first, second].into_iter());
        assert_eq!(shown, "stripes of 1M over 1 server(s); from 1G, stripes of 4M");
    }
}
