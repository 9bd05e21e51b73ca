//! Whether the directories that the settings name can be used, and what lies in them.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use slacache::error::{Context, Error, Result};
use slacache::settings::{Directories, Drain, Settings};
use slacache::store::flash::admin::Admin;
use slacache::store::placed;
use slacache::units::approximate_size as size;

use super::Findings;

/// Writes and syncs a file that leaves no trace, and returns it.
fn try_writing(directory: &Path) -> Result<File> {
    let write = |mut file: File| file.write_all(&[0; 4096]).and(file.sync_all()).map(|()| file);
    tempfile::tempfile_in(directory).and_then(write).context("write in", directory)
}

fn try_locking(file: &File, directory: &Path) -> Result<()> {
    let lock = rustix::fs::FlockOperation::NonBlockingLockExclusive;
    rustix::fs::fcntl_lock(file, lock).context("lock a file in", directory)
}

fn usable(file: &File, directory: &Path) -> Result<String> {
    let space = rustix::fs::fstatvfs(file).context("examine", directory)?;
    Ok(format!("{} has {} free", directory.display(), size(space.f_bavail * space.f_frsize)))
}

fn is_in_memory(file: &File) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|found| found.f_type == libc::TMPFS_MAGIC)
}

pub fn check_home(findings: &mut Findings, home: &Path) {
    let check = |file: File| {
        if let Err(error) = try_locking(&file, home) {
            findings.warn("home", format!("{error}; atomic mode and shared pointers will fail"));
        }
        usable(&file, home)
    };
    let outcome = try_writing(home).and_then(check);
    findings.note("home", outcome);
}

/// The SSD tier, as far as it lies in `directories`.
fn tier_in(directories: &[PathBuf], settings: &Settings) -> Result<Admin> {
    Admin::new(&Settings { ssd_dirs: Some(Directories(directories.into())), ..settings.clone() })
}

fn check_server(directory: &Path, settings: &Settings, holds_only_copy: bool) -> Result<String> {
    let area = &tier_in(&[directory.into()], settings)?.areas()[0];
    let file = try_writing(area)?;
    try_locking(&file, area)?;
    if holds_only_copy && is_in_memory(&file) {
        return Err(Error::about(directory, "is in memory, so a restart would lose synced data"));
    }
    usable(&file, directory)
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
        findings.note(subject, check_server(directory, settings, holds_only_copy));
    }
    let has_area = |directory: &&PathBuf| tier_in(&[directory.into()], settings).is_ok();
    directories.iter().filter(has_area).cloned().collect()
}

fn check_entries(findings: &mut Findings, tier: &Admin) -> Result<String> {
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
    Ok(format!("{} held, of {}", size(held), size(capacity)))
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
        findings.note("tier", outcome);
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
