//! The parts that lie in some directories, whichever files they belong to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::part::Part;
use crate::error::{Context, Result, optional};
use crate::store::Stamp;
use crate::store::area;

fn parts_in(directory: &Path) -> Result<impl Iterator<Item = PathBuf>> {
    let names = area::names_in(directory)?.into_iter();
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

/// One placed file's parts, as far as they were looked for.
#[derive(Serialize)]
pub struct Holding {
    /// Where the file was made.
    pub file: String,
    pub id: String,
    pub bytes: u64,
    /// Whether the file is still there. If not, it was renamed or removed.
    pub at_home: bool,
}

/// This user's files that have parts in `directories`, by name. Damaged parts are passed over.
pub fn holdings(directories: &[PathBuf]) -> Result<Vec<Holding>> {
    let examine = |path: PathBuf| {
        let part = Part::open(path, false, rustix::process::geteuid().as_raw()).ok()?;
        let (header, home) = part.header().ok()?;
        let at_home = home.metadata().is_ok_and(|found| header.stands_for(Stamp::of(&found)));
        let file = home.display().to_string();
        Some(Holding { file, id: header.id(), bytes: part.len().ok()?, at_home })
    };
    let mut files = BTreeMap::<_, Holding>::new();
    for directory in directories {
        for part in parts_in(directory)?.filter_map(examine) {
            let (name, bytes) = ((part.file.clone(), part.id.clone()), part.bytes);
            files.entry(name).and_modify(|file| file.bytes += bytes).or_insert(part);
        }
    }
    Ok(files.into_values().collect())
}
