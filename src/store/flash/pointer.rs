//! A file in the first area that names the directory of a job marker.
//!
//! It is only a help. It leads to the marker of a file that was moved to another directory, and lets
//! the commands list the files that a job on this host left incomplete.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::job_marker::JobMarker;
use super::marker::Marker;
use crate::error::Result;
use crate::store::area::{self, Durability};
use crate::store::file_system;

const PREFIX: &str = ".slacache-marker-";

pub fn path(area: &Path, inode: u64) -> PathBuf {
    area.join(format!("{PREFIX}{inode}"))
}

pub fn put(area: &Path, marker: &JobMarker) {
    let (inode, directory) = (marker.header.file.inode, marker.directory());
    if read(area, inode).as_ref() != Some(&directory) {
        let name = directory.as_os_str().as_encoded_bytes();
        let _ = area::replace(&path(area, inode), name, 0o600, Durability::Expendable);
    }
}

pub fn remove(area: &Path, inode: u64) {
    let _ = area::remove(&path(area, inode));
}

/// The directory that it names.
pub fn read(area: &Path, inode: u64) -> Option<PathBuf> {
    let (bytes, _) = area::read(&path(area, inode)).ok()??;
    Some(OsString::from_vec(bytes).into())
}

/// The same, if the marker is still there. If not, the pointer is removed.
pub fn follow(area: &Path, inode: u64) -> Option<PathBuf> {
    let directory = read(area, inode)?;
    let marker = file_system::look_up(&Marker::path(&directory, inode));
    let is_there = !marker.is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
    if !is_there {
        remove(area, inode);
    }
    is_there.then_some(directory)
}

/// The inode numbers that `area` has pointers for.
pub fn inodes(area: &Path) -> Result<Vec<u64>> {
    let names = area::names_in(area)?;
    Ok(names.iter().filter_map(|name| name.strip_prefix(PREFIX)?.parse().ok()).collect())
}
