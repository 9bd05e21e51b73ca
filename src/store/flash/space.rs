//! `ssd_capacity`, held across files and jobs.
//!
//! There is no ledger to go wrong: a part's length is its reservation, and the space in use is
//! the sum over the areas, taken under a lock.

use std::time::SystemTime;

use hashbrown::{HashMap, HashSet};

use super::claim::Claim;
use super::entry::Entry;
use super::log::{RECORD, segment_in};
use super::manifest::Manifest;
use super::marker::Marker;
use crate::error::{Context, Result, optional};
use crate::extent::Extent;
use crate::store::area::{self, StoredPath};
use crate::store::lock::{self, LockFile};
use crate::store::placed;

/// One segment of any entry, as the areas show it.
pub struct Holding {
    pub key: String,
    pub segment: u32,
    pub bytes: u64,
    pub last_used: SystemTime,
}

/// Every segment in `areas`, least recently used first.
pub fn survey(areas: &[StoredPath]) -> Result<Vec<Holding>> {
    let mut found: HashMap<(String, u32), (u64, SystemTime)> = HashMap::new();
    for StoredPath(area) in areas {
        for name in area::names_in(area)? {
            let Some(key) = Entry::key_in(&name) else { continue };
            let Some(segment) = segment_in(&name[key.len() + 1..]) else { continue };
            let path = area.join(&name);
            let Some(metadata) = optional(path.metadata().context("examine", &path))? else {
                continue;
            };
            let (bytes, last_used) =
                found.entry((key.into(), segment)).or_insert((0, SystemTime::UNIX_EPOCH));
            *bytes += metadata.len();
            *last_used = metadata.modified().context("examine", &path)?.max(*last_used);
        }
    }
    let holding = |((key, segment), (bytes, last_used))| Holding { key, segment, bytes, last_used };
    let mut holdings: Vec<Holding> = found.into_iter().map(holding).collect();
    holdings.sort_by_key(|holding| (holding.last_used, holding.segment));
    Ok(holdings)
}

/// The bytes that count against the capacity: `holdings`, and the parts of placed files.
pub fn held(areas: &[StoredPath], holdings: &[Holding]) -> Result<u64> {
    let parts = areas.iter().map(|area| placed::held_in(&area.0));
    parts.chain(holdings.iter().map(|holding| Ok(holding.bytes))).sum()
}

/// Tables and journals come out of the same capacity.
pub fn for_logs(capacity: u64) -> u64 {
    capacity - capacity / 50
}

pub enum Grant {
    /// The parts were created for a segment of this size.
    Segment(u64),
    /// The least recently used data is this segment of the caller's own.
    EvictOwn(u32),
    Full,
}

pub struct Space {
    entry: Entry,
    capacity: Option<u64>,
    /// Kept open, because closing a file can wait for its device.
    lock: Option<LockFile>,
}

impl Space {
    pub fn new(entry: Entry, capacity: Option<u64>) -> Space {
        Space { entry, capacity, lock: None }
    }

    /// Finds room for a segment of up to `wanted` bytes, and has `create` take it. Free space
    /// goes first, then the least recently used clean data of entries that are not in use.
    pub fn reserve(
        &mut self,
        wanted: u64,
        may_evict_own: impl Fn(u32) -> bool,
        create: impl FnOnce(u64) -> Result<()>,
    ) -> Result<Grant> {
        let path = self.entry.first_area().join("space.lock");
        if self.lock.is_none() {
            let file = area::private_file().create(true).open(&path).context("create", &path)?;
            self.lock = Some(LockFile::new(file));
        }
        let file = self.lock.as_ref().expect("opened above");
        let _held =
            lock::hold(file, Extent::new(0, 1), lock::Kind::Exclusive).context("lock", &path)?;

        let holdings = survey(&self.entry.areas)?;
        let mut held = held(&self.entry.areas, &holdings)?;
        let capacity = match self.capacity {
            Some(capacity) => capacity,
            None => *self.capacity.insert(area::default_capacity(&self.entry.areas, held)?),
        };
        let for_logs = for_logs(capacity);
        // Space is evicted and shared a segment at a time.
        let wanted = wanted.min(for_logs / 8).max(RECORD);
        let mut passed_over = HashSet::new();
        for (index, holding) in holdings.iter().enumerate() {
            if held + wanted <= for_logs {
                break;
            }
            if holding.key == self.entry.key {
                if may_evict_own(holding.segment) {
                    return Ok(Grant::EvictOwn(holding.segment));
                }
            } else if !passed_over.contains(&holding.key) {
                let last = holdings[index + 1..].iter().all(|later| later.key != holding.key);
                if self.evict(holding, last).unwrap_or(false) {
                    held -= holding.bytes;
                } else {
                    passed_over.insert(&holding.key);
                }
            }
        }
        match wanted.min(for_logs.saturating_sub(held)) {
            size if size < RECORD => Ok(Grant::Full),
            size => create(size).map(|()| Grant::Segment(size)),
        }
    }

    /// Its owner finds the segment gone, and forgets what it held.
    fn evict(&self, holding: &Holding, last: bool) -> Result<bool> {
        let other = Entry { key: holding.key.clone(), areas: self.entry.areas.clone() };
        let Some(_claim) = Claim::if_idle(&other)? else { return Ok(false) };
        // With no manifest here, the entry is run from another first directory.
        let Some(manifest) =
            Manifest::read(&other)?.filter(|manifest| manifest.undrained().is_none())
        else {
            return Ok(false);
        };
        if last {
            Marker::remove_leftovers(&manifest.home.0, &other)?;
        }
        manifest
            .entry(&other)
            .sweep(|suffix| !last && segment_in(suffix) != Some(holding.segment))?;
        Ok(true)
    }
}
