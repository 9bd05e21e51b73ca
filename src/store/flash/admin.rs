//! Looking after the SSD tier from outside a job. All of it is safe beside a running one.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::claim::Claim;
use super::discovery::follow_markers;
use super::entry::Entry;
use super::manifest::{Content, Manifest};
use super::marker::Marker;
use super::recovery::{self, Choice};
use super::roster::Roster;
use super::{lookup, space};
use crate::error::{Kind, Result};
use crate::settings::Settings;
use crate::store::HomeFile;
use crate::store::Progress;
use crate::store::area::{self, StoredPath};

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
    Marker::remove_leftovers(&manifest.home_file().path, entry)?;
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
        let areas = settings.flash_dirs().iter().map(|directory| area::of_user(directory));
        Ok(Admin {
            areas: lookup::in_order(areas.collect::<Result<_>>()?),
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
        Ok((held, self.capacity.map_or_else(|| area::default_capacity(&self.areas, held), Ok)?))
    }

    /// The entries of the file `home`. Its marker also finds those in other directories.
    fn entries_of(&self, home: &HomeFile<'_>) -> Result<Vec<Entry>> {
        let Some(file) = home.stamp()? else { return Ok(Vec::new()) };
        let mut entries = lookup::entries_of(home, &file, &self.areas)?;
        // A directory too deep to hold a marker has none.
        let marker = Marker::read(&Marker::path(home.directory(), file.inode))
            .or_else(|error| if error.kind == Kind::BadFile { Ok(None) } else { Err(error) })?;
        if let Some(marker) = marker
            && marker.file.is_same_file(&file)
            && marker.entry.check().is_ok()
            && entries.iter().all(|known| known.file("") != marker.entry.file(""))
        {
            entries.push(marker.entry);
        }
        Ok(entries)
    }

    /// Every entry, or those of one file and of the lost files that had its name.
    pub fn items(&self, file: Option<&Path>) -> Result<Vec<Item>> {
        let home = file.map(HomeFile::named);
        let entries = match &home {
            Some(home) => {
                let (mut own, mut lost) =
                    (self.entries_of(home)?, lookup::left_behind_at(home, &self.areas)?);
                lost.retain(|entry| !own.contains(entry));
                own.append(&mut lost);
                own
            }
            None => lookup::entries(&self.areas, |_| true)?,
        };
        let holdings = space::survey(&self.areas)?;
        let mut items = Vec::new();
        for entry in entries {
            let logs = holdings.iter().filter(|holding| holding.key == entry.key);
            let status = describe(&entry, home.as_ref(), logs.map(|holding| holding.bytes).sum());
            items.extend(status.map(|status| Item { entry, status }));
        }
        items.sort_by(|a, b| a.status.file.cmp(&b.status.file));
        Ok(items)
    }

    /// Completes `file`, wherever its undrained data is. Returns the bytes sent or dropped.
    pub fn drain_file(&self, file: &Path, choice: Choice, progress: Progress<'_>) -> Result<u64> {
        let home = HomeFile::named(file);
        let mut bytes = follow_markers(&home, &self.areas, None, choice, progress)?;
        for entry in self.entries_of(&home)? {
            bytes += recovery::resolve(&entry, Some(&home), choice, progress)?;
        }
        // A file that has taken the name of a lost one is complete as it is, unless the user chooses.
        if bytes == 0 && (choice != Choice::Drain || home.stamp()?.is_none()) {
            for entry in lookup::left_behind_at(&home, &self.areas)? {
                bytes += recovery::resolve(&entry, Some(&home), choice, progress)?;
            }
        }
        Ok(bytes)
    }
}

/// `None` if the entry has just gone.
fn describe(entry: &Entry, home: Option<&HomeFile<'_>>, log_bytes: u64) -> Option<FileStatus> {
    let mut status =
        FileStatus { log_bytes, in_use: Claim::is_in_use(entry), ..FileStatus::default() };
    let manifest = match Manifest::read(entry) {
        Ok(manifest) => manifest?,
        Err(error) => {
            let file = entry.file(Manifest::SUFFIX).display().to_string();
            return Some(FileStatus { file, problem: Some(error.message), ..status });
        }
    };
    let home = home.cloned().unwrap_or_else(|| manifest.home_file());
    let (now, home) = (home.stamp().ok().flatten(), home.path);
    match &manifest.content {
        Content::Clean { stamp, lifted, .. } if now == Some(*stamp) => {
            status.clean_bytes = log_bytes;
            // Another job may have evicted some since they were counted.
            status.lifted_bytes = lifted.map_or(0, |lifted| lifted.bytes.min(log_bytes));
        }
        Content::Clean { .. } | Content::Empty => {}
        Content::Undrained(undrained) => {
            status.undrained_bytes = undrained.bytes;
            let fits = status.in_use
                || Roster::lists(entry, &undrained.stamp)
                || recovery::fits(entry, &manifest, &home, now);
            let changed =
                || "the home file has changed or moved since; see `slacache drain --help`".into();
            status.problem = undrained.failure.clone().or_else(|| (!fits).then(changed));
        }
    }
    Some(FileStatus { file: home.display().to_string(), ..status })
}
