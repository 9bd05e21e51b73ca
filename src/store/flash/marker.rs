//! Markers: small files that lead from a home file to its undrained data.
//!
//! One lies beside the home file, for opens that have other settings or run on another host.
//! One lies in the SSD tier, for a file that was moved to another directory. Both are named for
//! the inode, so a rename does not hide them.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::entry::{self, Durability, Entry};
use super::manifest::{VERSION, read_versioned};
use crate::comm::Host;
use crate::error::Result;
use crate::store::Stamp;

#[derive(Debug, Serialize, Deserialize)]
pub struct Marker {
    version: u32,
    note: String,
    pub host: String,
    /// Tells the file from a later one that was given its inode.
    pub file: Stamp,
    pub entry: Entry,
}

impl Marker {
    pub fn path(directory: &Path, inode: u64) -> PathBuf {
        directory.join(format!(".slacache-undrained-{inode}"))
    }

    pub fn read(path: &Path) -> Result<Option<Marker>> {
        read_versioned(path)
    }

    /// Removes the marker at `path` if it leads to `entry`. After its inode was reused, the name
    /// may be another file's.
    pub fn remove(path: &Path, entry: &Entry) -> Result<()> {
        if Marker::read(path)
            .is_ok_and(|marker| marker.is_some_and(|marker| marker.entry.key == entry.key))
        {
            entry::remove(path)?;
            path.parent().map_or(Ok(()), entry::sync_directory)?;
        }
        Ok(())
    }

    /// Removes the markers that a crash may have left of an entry with nothing undrained. Once
    /// its manifest has gone, they would be taken for data that is out of reach.
    pub fn remove_leftovers(home: &Path, entry: &Entry) -> Result<()> {
        let Ok(metadata) = home.metadata() else { return Ok(()) };
        let mut directories = home.parent().into_iter().chain([entry.first_area()]);
        directories.try_for_each(|directory| {
            Marker::remove(&Marker::path(directory, metadata.ino()), entry)
        })
    }

    pub fn write(path: &Path, home: &Path, file: Stamp, entry: &Entry) -> Result<()> {
        let name = home.file_name().unwrap_or_default().display();
        let note =
            format!("Part of {name} is still on flash. `slacache drain` completes the file.");
        let marker =
            Marker { version: VERSION, note, host: Host::name(), file, entry: entry.clone() };
        // Readable by all, so that another user gets an error and not old bytes.
        let text = serde_json::to_vec_pretty(&marker).expect("plain data");
        entry::replace(path, &text, 0o644, Durability::Durable)
    }
}
