//! An entry's manifest: what its other files hold. Replacing it is what commits a change.

use std::path::{Path, PathBuf};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::entry::{self, Entry};
use super::heads::Lifted;
use super::journal::{self, Committed};
use crate::error::{Error, Result};
use crate::store::area::{self, Durability, StoredPath};
use crate::store::{HomeFile, Stamp, names};

/// The version of the SSD tier's stored formats.
pub const VERSION: u32 = 1;
/// That of a job marker, and of a manifest whose data one lists. A release that knows nothing of
/// other nodes' parts thus leaves them alone.
pub const JOB_VERSION: u32 = 2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub version: u32,
    pub home: StoredPath,
    pub areas: Vec<StoredPath>,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    /// Nothing that outlives the owner.
    Empty,
    /// A copy of parts of the home file as it was at `stamp`.
    Clean {
        stamp: Stamp,
        tables_crc: u32,
        lifted: Option<Lifted>,
    },
    Undrained(Undrained),
}

/// Synced data that the home file lacks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Undrained {
    pub stamp: Stamp,
    /// False once the owner has begun to write the home file again, which outdates `stamp`.
    pub settled: bool,
    pub journal: Committed,
    pub bytes: u64,
    /// The directories that hold a marker.
    pub marked: Vec<StoredPath>,
    /// Why the owner could not drain for its guests.
    pub failure: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub part: Option<PartOf>,
}

/// Which job marker lists an entry's undrained data, and where.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartOf {
    pub marker: u64,
    pub row: usize,
    /// Set if the data counts even where the row could not be changed to say so. If it is the row's
    /// `memory`, the entry has all that the close left there.
    pub closed: Option<u64>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

fn is_torn(bytes: &[u8]) -> bool {
    serde_json::from_slice::<IgnoredAny>(bytes).is_err()
}

/// Parses a versioned JSON file. Another version is refused before anything else is looked at.
pub fn parse_versioned<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T> {
    let damaged = |error| Error::about(path, format!("damaged: {error}"));
    let mut values = serde_json::Deserializer::from_slice(bytes).into_iter::<Versioned>();
    let first = values.next().unwrap_or_else(|| serde_json::from_slice(bytes));
    match first.map_err(damaged)?.version {
        version @ (VERSION | JOB_VERSION) => serde_json::from_slice(bytes).map_err(|error| {
            Error::about(path, format!("damaged: {error}, for format version {version}"))
        }),
        other => Err(Error::about(
            path,
            format!(
                "has format version {other}, and this slacache reads up to version {JOB_VERSION}; \
                 use a newer one"
            ),
        )),
    }
}

impl Manifest {
    pub const SUFFIX: &str = entry::MANIFEST;

    pub fn read(entry: &Entry) -> Result<Option<Manifest>> {
        let path = entry.file(Manifest::SUFFIX);
        let Some((bytes, _)) = area::read(&path)? else { return Ok(None) };
        // An expendable manifest may come back torn after a loss of power. It has no journal.
        if is_torn(&bytes) && !journal::exists(entry)? {
            let (home, areas) = (StoredPath(path), entry.areas.clone());
            return Ok(Some(Manifest { version: VERSION, home, areas, content: Content::Empty }));
        }
        parse_versioned(&path, &bytes).map(Some)
    }

    /// Whether the manifest is there, and of no use to any version of slacache.
    pub fn is_damaged(entry: &Entry) -> bool {
        let path = entry.file(Manifest::SUFFIX);
        let Ok(Some((bytes, _))) = area::read(&path) else { return false };
        let is_foreign = serde_json::from_slice::<Versioned>(&bytes)
            .is_ok_and(|found| ![VERSION, JOB_VERSION].contains(&found.version));
        !is_foreign && serde_json::from_slice::<Manifest>(&bytes).is_err()
    }

    pub fn write(
        entry: &Entry,
        home: &Path,
        content: Content,
        durability: Durability,
    ) -> Result<()> {
        let is_part = matches!(content, Content::Undrained(Undrained { part: Some(_), .. }));
        let manifest = Manifest {
            version: if is_part { JOB_VERSION } else { VERSION },
            home: StoredPath(home.into()),
            areas: entry.areas.clone(),
            content,
        };
        let text = serde_json::to_vec_pretty(&manifest).expect("plain data");
        area::replace(&entry.file(Manifest::SUFFIX), &text, 0o600, durability)
    }

    /// `found` as it was when this manifest was written, perhaps over other directories.
    pub fn entry(&self, found: &Entry) -> Entry {
        let mut areas = self.areas.clone();
        areas.splice(..areas.len().min(1), [found.areas[0].clone()]);
        Entry { key: found.key.clone(), areas }
    }

    /// The home file that the content belongs to, if there is any content.
    pub fn stamp(&self) -> Option<&Stamp> {
        match &self.content {
            Content::Empty => None,
            Content::Clean { stamp, .. } | Content::Undrained(Undrained { stamp, .. }) => {
                Some(stamp)
            }
        }
    }

    /// The file's present name, if it is still in the directory that it was in.
    pub fn locate(&self) -> Option<PathBuf> {
        names::near(&self.home.0, self.stamp()?)
    }

    /// The file, or else whatever has its last name now.
    pub fn home_file(&self) -> HomeFile<'static> {
        HomeFile::named(self.locate().as_deref().unwrap_or(&self.home.0))
    }

    pub fn part(&self) -> Option<PartOf> {
        self.undrained()?.part
    }

    pub fn undrained(&self) -> Option<&Undrained> {
        match &self.content {
            Content::Undrained(undrained) => Some(undrained),
            _ => None,
        }
    }
}
