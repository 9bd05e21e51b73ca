//! The parts that lie in one directory, whichever files they belong to.

use std::path::{Path, PathBuf};

use super::part::Part;
use crate::error::{Context, Result, optional};
use crate::store::Stamp;
use crate::store::flash::entry;

fn parts_in(directory: &Path) -> Result<impl Iterator<Item = PathBuf>> {
    let names = entry::names_in(directory)?.into_iter();
    let parts = names.filter(|name| name.starts_with("slacache-") && name.ends_with(".part"));
    Ok(parts.map(|name| directory.join(name)))
}

/// The bytes that parts take in `directory`.
pub fn held_in(directory: &Path) -> Result<u64> {
    let len = |path: PathBuf| {
        Ok(optional(path.metadata().context("examine", &path))?.map_or(0, |found| found.len()))
    };
    parts_in(directory)?.map(len).sum()
}

/// One part.
pub struct Holding {
    pub path: PathBuf,
    pub bytes: u64,
    /// Where its file was made.
    pub home: PathBuf,
    /// Whether the file is still there. If not, it was renamed or removed.
    pub at_home: bool,
}

/// This user's parts in `directory`, but for those that are damaged.
pub fn holdings(directory: &Path) -> Result<Vec<Holding>> {
    let examine = |path: PathBuf| {
        let part = Part::open(path, false, rustix::process::geteuid().as_raw()).ok()?;
        let (header, home) = part.header().ok()?;
        let at_home = home.metadata().is_ok_and(|found| header.stands_for(Stamp::of(&found)));
        Some(Holding { bytes: part.len().ok()?, path: part.path, home, at_home })
    };
    Ok(parts_in(directory)?.filter_map(examine).collect())
}
