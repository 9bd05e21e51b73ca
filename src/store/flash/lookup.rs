//! Which entries of the SSD tier stand for a file.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use hashbrown::HashMap;

use super::entry::Entry;
use super::manifest::Manifest;
use crate::error::Result;
use crate::logging;
use crate::settings::Settings;
use crate::store::area::{self, StoredPath};
use crate::store::{HomeFile, Stamp, file_system};

/// Sorted, so that the order and the spelling of `ssd_dirs` make no difference.
pub fn in_order(mut areas: Vec<StoredPath>) -> Vec<StoredPath> {
    areas.sort();
    areas.dedup();
    areas
}

/// The usable areas, with one warning if some are not.
pub fn usable_areas(settings: &Settings) -> Vec<StoredPath> {
    let (mut areas, mut problems) = (Vec::new(), Vec::new());
    for directory in settings.flash_dirs() {
        match area::of_user(directory) {
            Ok(area) => areas.push(area),
            Err(error) => problems.push(error.message),
        }
    }
    if !problems.is_empty() {
        let without = if areas.is_empty() { "the SSD tier" } else { "that part of the SSD tier" };
        logging::warn_once(format!("{}; going on without {without}", problems.join("; ")));
    }
    in_order(areas)
}

/// The usable areas, as they were when this process first had all of them. Whoever goes on to use
/// one checks it again.
pub fn known_areas(settings: &Settings) -> Vec<StoredPath> {
    static KNOWN: Mutex<Option<HashMap<Vec<PathBuf>, Vec<StoredPath>>>> = Mutex::new(None);
    let (mut known, directories) =
        (KNOWN.lock().unwrap_or_else(PoisonError::into_inner), settings.flash_dirs());
    let known = known.get_or_insert_default();
    known.get(directories).cloned().unwrap_or_else(|| {
        let areas = usable_areas(settings);
        if areas.len() == directories.len() && directories.iter().all(|it| it.is_absolute()) {
            known.insert(directories.to_vec(), areas.clone());
        }
        areas
    })
}

/// The entries that have `key`, whichever of `areas` came first for the job that made them.
fn with_key(key: &str, areas: &[StoredPath]) -> impl Iterator<Item = Entry> {
    let led_by = move |first: usize| {
        let mut areas = areas.to_vec();
        areas.rotate_left(first);
        Entry { key: key.into(), areas }
    };
    (0..areas.len()).map(led_by).filter(|entry| file_system::exists(&entry.file(Manifest::SUFFIX)))
}

/// Every entry in `areas` whose key is `wanted`.
pub fn entries(areas: &[StoredPath], wanted: impl Fn(&str) -> bool) -> Result<Vec<Entry>> {
    let mut keys = BTreeSet::new();
    for StoredPath(area) in areas {
        let names = area::names_in(area)?;
        let found = names.iter().filter_map(|name| Entry::key_in(name)).filter(|key| wanted(key));
        keys.extend(found.map(str::to_owned));
    }
    Ok(keys.iter().flat_map(|key| with_key(key, areas)).collect())
}

/// Every entry in `areas` that stands for `home`, which is as `file` says.
pub fn entries_of(home: &HomeFile<'_>, file: &Stamp, areas: &[StoredPath]) -> Result<Vec<Entry>> {
    let own = Entry::of(&home.identity(file), Vec::new(), 0);
    let by_name = Entry::by_name(&home.path, Vec::new(), 0);
    let mut found = entries(areas, |key| own.is_sibling(key) || by_name.is_sibling(key))?;
    let is_anothers =
        |manifest: Manifest| manifest.stamp().is_some_and(|it| !it.is_same_file(file));
    found.retain(|entry| {
        own.is_sibling(&entry.key) || !Manifest::read(entry).ok().flatten().is_some_and(is_anothers)
    });
    Ok(found)
}

/// The entries of files that were last seen at `home` and cannot be found now, oldest first. Such a
/// file was removed or replaced, or has moved to another directory.
pub fn left_behind_at(home: &HomeFile<'_>, areas: &[StoredPath]) -> Result<Vec<Entry>> {
    let dated = |entry: Entry| {
        let manifest = Manifest::read(&entry).ok()??;
        let is_lost = manifest.home.0 == home.path && manifest.locate().is_none();
        Some((manifest.stamp().filter(|_| is_lost)?.changed, entry))
    };
    let mut found: Vec<_> = entries(areas, |_| true)?.into_iter().filter_map(dated).collect();
    found.sort_by_key(|&(changed, _)| changed);
    Ok(found.into_iter().map(|(_, entry)| entry).collect())
}

/// The entry that an open of `home` uses. One that an earlier release keyed by name serves for as
/// long as it holds data of this very file.
pub fn entry_for(home: &HomeFile<'_>, file: &Stamp, areas: &[StoredPath], node_slot: u32) -> Entry {
    let inherited = |entry: Entry| {
        let manifest = Manifest::read(&entry).ok()??;
        let is_its_own = manifest.stamp()?.is_same_file(file);
        let entry = manifest.entry(&entry);
        (is_its_own && in_order(entry.areas.clone()) == areas).then_some(entry)
    };
    with_key(&Entry::by_name(&home.path, Vec::new(), node_slot).key, areas)
        .find_map(inherited)
        .unwrap_or_else(|| Entry::of(&home.identity(file), areas.to_vec(), node_slot))
}
