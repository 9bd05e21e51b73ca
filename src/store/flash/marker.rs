//! Markers: small files that lead from a home file to its undrained data.
//!
//! One lies beside the home file, for opens that have other settings or run on another host.
//! One lies in the SSD tier, for a file that was moved to another directory. Both are named for
//! the inode, so a rename does not hide them. Where the home file system has extended attributes,
//! one on the file points to the first, for an open that has no SSD tier and a name elsewhere.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::XattrFlags;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::entry::Entry;
use super::job_marker::JobMarker;
use super::manifest::{Undrained, VERSION, parse_versioned};
use crate::comm::Host;
use crate::error::{Context, Error, Result};
use crate::store::area::{self, Durability};
use crate::store::{HomeFile, Stamp};

/// What the manifest would say, had the flash not been full or read-only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Amendment {
    Unsettled,
    Withdrawn,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Marker {
    version: u32,
    note: String,
    pub host: String,
    /// Tells the file from a later one that was given its inode.
    pub file: Stamp,
    pub entry: Entry,
    /// Tells the first area from another host's that has the same path.
    area: Stamp,
    pub amendment: Option<Amendment>,
    /// The marker's own modification time: its owner's last [`Heartbeat`](super::heartbeat::Heartbeat).
    #[serde(skip)]
    pub touched: i64,
}

/// The extended attribute that names the directory with the file's marker.
const POINTER: &str = "user.slacache.marker";

impl Marker {
    /// Notes on the file at `home` that its marker lies beside it. This is only a help.
    pub fn point_from(home: &Path) {
        let directory = home.parent().unwrap_or(home).as_os_str().as_encoded_bytes();
        let _ = rustix::fs::setxattr(home, POINTER, directory, XattrFlags::empty());
    }

    /// Takes that note off the file at `home`, if that is still `file`.
    pub fn remove_pointer(home: &Path, file: &Stamp) {
        if home.metadata().is_ok_and(|found| Stamp::of(&found).is_same_file(file)) {
            let _ = rustix::fs::removexattr(home, POINTER);
        }
    }

    /// In doubt, it has.
    pub fn has_pointer(file: &File) -> bool {
        let found = rustix::fs::fgetxattr(file, POINTER, &mut [0u8; 0]);
        !matches!(found, Err(Errno::NODATA | Errno::OPNOTSUPP))
    }

    /// The directory that `file` was in when it got a marker. A copy may have brought the
    /// attribute along from another file system, and it then means nothing.
    pub fn pointer(home: &HomeFile<'_>, file: &Metadata) -> Option<PathBuf> {
        let mut value = [0; libc::PATH_MAX as usize];
        let len = rustix::fs::getxattr(home.route(), POINTER, &mut value).ok()?;
        let directory = PathBuf::from(OsStr::from_bytes(&value[..len]));
        (directory.metadata().ok()?.dev() == file.dev()).then_some(directory)
    }

    pub fn path(directory: &Path, inode: u64) -> PathBuf {
        directory.join(format!(".slacache-undrained-{inode}"))
    }

    pub fn read(path: &Path) -> Result<Option<Marker>> {
        let Some((bytes, metadata)) = area::read(path)? else { return Ok(None) };
        let marker = parse_versioned(path, &bytes)?;
        Ok(Some(Marker { touched: Stamp::of(&metadata).modified, ..marker }))
    }

    /// Whether `path` was made by a user who cannot write `file`. In a directory that is open to
    /// all, anyone could otherwise lock a file's owner out.
    pub fn is_planted(path: &Path, file: &Metadata) -> bool {
        let writers = [0, file.uid(), rustix::process::geteuid().as_raw()];
        file.mode() & 0o022 == 0
            && path.symlink_metadata().is_ok_and(|marker| !writers.contains(&marker.uid()))
    }

    /// Whether this marker was written for `entry` as this host sees it.
    pub fn leads_to(&self, entry: &Entry) -> bool {
        let is_same = |area: Metadata| Stamp::of(&area).is_same_file(&self.area);
        self.entry.key == entry.key
            && self.entry.areas.first() == entry.areas.first()
            && (self.host == Host::name() || entry.first_area().metadata().is_ok_and(is_same))
    }

    /// The marker at `path`, if there is one and it leads to `entry`. After its inode was reused,
    /// the name may be another file's.
    fn of(entry: &Entry, path: &Path) -> Option<Marker> {
        Marker::read(path).ok().flatten().filter(|marker| marker.leads_to(entry))
    }

    /// The marker of `undrained` on the home file system: beside `home`, or where the file was.
    pub fn beside(home: &Path, entry: &Entry, undrained: &Undrained) -> Option<(PathBuf, Marker)> {
        let earlier = undrained.marked.iter().map(|directory| directory.0.as_path());
        let directories = home.parent().into_iter().chain(earlier);
        directories.filter(|&directory| directory != entry.first_area()).find_map(|directory| {
            let path = Marker::path(directory, undrained.stamp.inode);
            Marker::of(entry, &path).map(|marker| (path, marker))
        })
    }

    /// Removes the marker at `path` if it leads to `entry`.
    pub fn remove(path: &Path, entry: &Entry) -> Result<()> {
        if Marker::of(entry, path).is_some() {
            area::remove(path)?;
            path.parent().map_or(Ok(()), area::sync_directory)?;
        }
        Ok(())
    }

    /// Removes the markers that a crash may have left of an entry with nothing undrained. Once
    /// its manifest has gone, they would be taken for data that is out of reach.
    pub fn remove_leftovers(home: &Path, entry: &Entry) -> Result<()> {
        let Ok(metadata) = home.metadata() else { return Ok(()) };
        for directory in [entry.first_area()].into_iter().chain(home.parent()) {
            let path = Marker::path(directory, metadata.ino());
            let _ = area::remove(&area::draft_of(&path));
            Marker::of(entry, &path).map_or(Ok(()), |marker| marker.clear(&path, entry))?;
        }
        Ok(())
    }

    /// Removes this marker, which lies at `path`, once nothing can bring back what it led to.
    /// The caller owns `entry`, and has nothing undrained there.
    pub fn clear(&self, path: &Path, entry: &Entry) -> Result<()> {
        if self.amendment == Some(Amendment::Withdrawn) {
            Marker::remove(&Marker::path(entry.first_area(), self.file.inode), entry)?;
            entry.sweep(|_| false)?;
        }
        // Whoever last changed the manifest may have died before making that durable.
        area::sync_directory(entry.first_area())?;
        Marker::remove(path, entry)
    }

    /// Makes sure that `path` leads to `entry`. One that `must_be_new` is written in any case.
    pub fn put(
        path: &Path,
        home: &Path,
        file: Stamp,
        entry: &Entry,
        must_be_new: bool,
    ) -> Result<()> {
        match Marker::read(path) {
            Err(_) if JobMarker::is_at(path) => {
                return Err(Error::about(home, "another job uses flash for it"));
            }
            Ok(Some(marker)) if marker.leads_to(entry) && !must_be_new => return Ok(()),
            Ok(Some(marker)) if !marker.leads_to(entry) && marker.file.is_same_file(&file) => {
                let host = marker.host;
                return Err(Error::about(home, format!("another job uses flash for it on {host}")));
            }
            _ => {}
        }
        let name = home.file_name().unwrap_or_default().display();
        let note =
            format!("Part of {name} is still on flash. `slacache drain` completes the file.");
        let area = entry.first_area();
        let marker = Marker {
            version: VERSION,
            note,
            host: Host::name(),
            file,
            entry: entry.clone(),
            area: Stamp::of(&area.metadata().context("examine", area)?),
            amendment: None,
            touched: 0,
        };
        marker.write(path)
    }

    pub fn amend(mut self, path: &Path, amendment: Amendment) -> Result<()> {
        if amendment == Amendment::Withdrawn {
            self.note = "The file is complete. Its copy on flash is out of date, and could not \
                         be removed; `slacache drain` tries again."
                .into();
        }
        Marker { amendment: Some(amendment), ..self }.write(path)
    }

    fn write(&self, path: &Path) -> Result<()> {
        // Readable by all, so that another user gets an error and not old bytes.
        let text = serde_json::to_vec_pretty(self).expect("plain data");
        area::replace(path, &text, 0o644, Durability::Durable)
    }
}
