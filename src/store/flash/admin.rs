//! Looking after the SSD tier from outside a job. All of it is safe beside a running one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::claim::Claim;
use super::entry::{self, Entry, StoredPath};
use super::manifest::{Content, Manifest};
use super::marker::Marker;
use super::recovery::{self, Choice, Progress};
use super::space;
use crate::error::Result;
use crate::settings::Settings;
use crate::store::Stamp;

/// What the tier holds of one file.
#[derive(Clone, Debug, Default, Serialize)]
pub struct FileStatus {
    pub file: String,
    pub clean_bytes: u64,
    /// The part of the clean bytes that is heads of lifted segments.
    pub lifted_bytes: u64,
    /// Synced data that the home file lacks.
    pub undrained_bytes: u64,
    /// The logs' size, with what a running job has reserved.
    pub log_bytes: u64,
    pub in_use: bool,
    /// Why the entry needs attention.
    pub problem: Option<String>,
}

/// This user's share of the SSD tier.
pub struct Admin {
    areas: Vec<StoredPath>,
    capacity: Option<u64>,
}

/// Frees an entry's clean data. Returns the bytes, or `None` if it is in use or undrained.
pub(super) fn evict_entry(entry: &Entry) -> Result<Option<u64>> {
    let Some(_claim) = Claim::if_idle(entry)? else { return Ok(None) };
    let Some(manifest) = Manifest::read(entry)? else { return Ok(Some(0)) };
    if manifest.undrained().is_some() {
        return Ok(None);
    }
    let holdings = space::survey(&entry.areas)?;
    Marker::remove_leftovers(&manifest.home.0, entry)?;
    manifest.entry(entry).sweep(|_| false)?;
    Ok(Some(
        holdings
            .iter()
            .filter(|holding| holding.key == entry.key)
            .map(|holding| holding.bytes)
            .sum(),
    ))
}

/// One entry, and the file that it stands for.
pub struct Item {
    entry: Entry,
    pub status: FileStatus,
}

impl Item {
    /// Returns the bytes sent home or dropped.
    pub fn drain(&self, choice: Choice, progress: Progress<'_>) -> Result<u64> {
        recovery::resolve(&self.entry, None, choice, progress)
    }

    /// Returns the bytes freed, or `None` if the entry is in use or undrained.
    pub fn evict(&self) -> Result<Option<u64>> {
        evict_entry(&self.entry)
    }
}

impl Admin {
    /// Unlike a job, this fails on a directory that it cannot use: its answer would be wrong.
    pub fn new(settings: &Settings) -> Result<Admin> {
        let areas = settings.flash_dirs().iter().map(|directory| entry::area(directory));
        Ok(Admin {
            areas: areas.collect::<Result<_>>()?,
            capacity: settings.ssd_capacity.map(|size| size.0),
        })
    }

    /// This user's directory on each server.
    pub fn areas(&self) -> Vec<PathBuf> {
        self.areas.iter().map(|area| area.0.clone()).collect()
    }

    /// The bytes held, and the most that may be.
    pub fn usage(&self) -> Result<(u64, u64)> {
        let held = space::held(&self.areas, &space::survey(&self.areas)?)?;
        Ok((held, self.capacity.map_or_else(|| space::default_capacity(&self.areas, held), Ok)?))
    }

    /// The entries for `name`, whichever directory came first for the job that made them.
    fn entries_in_any_order(&self, key: &str) -> Vec<Entry> {
        let led_by = |first: usize| {
            let mut areas = self.areas.clone();
            areas.rotate_left(first);
            Entry { key: key.into(), areas }
        };
        (0..self.areas.len())
            .map(led_by)
            .filter(|entry| entry.file(Manifest::SUFFIX).exists())
            .collect()
    }

    fn entries(&self, wanted: impl Fn(&str) -> bool) -> Result<Vec<Entry>> {
        let mut keys = BTreeSet::new();
        for StoredPath(area) in &self.areas {
            let names = entry::names_in(area)?;
            keys.extend(names.iter().filter_map(|name| Entry::key_in(name)).map(str::to_owned));
        }
        keys.retain(|key| wanted(key));
        Ok(keys.iter().flat_map(|key| self.entries_in_any_order(key)).collect())
    }

    /// Every entry, or those of one file, by name.
    pub fn items(&self, file: Option<&Path>) -> Result<Vec<Item>> {
        let mut entries;
        if let Some(file) = file {
            let home = recovery::canonical(file);
            let first = Entry::of(&home, Vec::new());
            entries = self.entries(|key| first.is_sibling(key))?;
            // The marker also finds a renamed file's data, and data in other directories.
            if let (Ok(metadata), Some(directory)) = (home.metadata(), home.parent())
                && let Some(Marker { entry, .. }) =
                    Marker::read(&Marker::path(directory, Stamp::of(&metadata).inode))?
                && entry.check().is_ok()
                && entries.iter().all(|known| known.file("") != entry.file(""))
            {
                entries.push(entry);
            }
        } else {
            entries = self.entries(|_| true)?;
        }
        let holdings = space::survey(&self.areas)?;
        let mut items = Vec::new();
        for entry in entries {
            let logs = holdings.iter().filter(|holding| holding.key == entry.key);
            let status = describe(
                &entry,
                file.map(recovery::canonical),
                logs.map(|holding| holding.bytes).sum(),
            );
            items.extend(status.map(|status| Item { entry, status }));
        }
        items.sort_by(|a, b| a.status.file.cmp(&b.status.file));
        Ok(items)
    }

    /// Completes `file`, wherever its undrained data is. Returns the bytes sent or dropped.
    pub fn drain_file(&self, file: &Path, choice: Choice, progress: Progress<'_>) -> Result<u64> {
        let home = recovery::canonical(file);
        let mut bytes = recovery::follow_markers(&home, &self.areas, None, choice, progress)?;
        let first = Entry::of(&home, Vec::new());
        for entry in self.entries(|key| first.is_sibling(key))? {
            bytes += recovery::resolve(&entry, Some(&home), choice, progress)?;
        }
        Ok(bytes)
    }
}

/// `None` if the entry has just gone.
fn describe(entry: &Entry, home: Option<PathBuf>, log_bytes: u64) -> Option<FileStatus> {
    let mut status =
        FileStatus { log_bytes, in_use: Claim::is_in_use(entry), ..FileStatus::default() };
    let manifest = match Manifest::read(entry) {
        Ok(manifest) => manifest?,
        Err(error) => {
            let file = entry.file(Manifest::SUFFIX).display().to_string();
            return Some(FileStatus { file, problem: Some(error.message), ..status });
        }
    };
    let home = home.unwrap_or_else(|| manifest.home.0.clone());
    let now = home.metadata().ok().as_ref().map(Stamp::of);
    match &manifest.content {
        Content::Clean { stamp, lifted, .. } if now == Some(*stamp) => {
            status.clean_bytes = log_bytes;
            // Another job may have evicted some since they were counted.
            status.lifted_bytes = lifted.map_or(0, |lifted| lifted.bytes.min(log_bytes));
        }
        Content::Clean { .. } | Content::Empty => {}
        Content::Undrained(undrained) => {
            status.undrained_bytes = undrained.bytes;
            let fits = status.in_use || recovery::fits(entry, &manifest, &home, now);
            let changed =
                || "the home file has changed or moved since; see `slacache drain --help`".into();
            status.problem = undrained.failure.clone().or_else(|| (!fits).then(changed));
        }
    }
    Some(FileStatus { file: home.display().to_string(), ..status })
}
