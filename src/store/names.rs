//! Finds a file's present name from its identity. Any name may be renamed, removed or given to
//! another file at any time, so a name counts only if it still leads to the same file.

use std::fs::File;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::{Stamp, descriptor};

/// `path` with no link or dot in it, as far as it exists.
pub fn canonical(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| {
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
        match (absolute.parent().map(Path::canonicalize), absolute.file_name()) {
            (Some(Ok(parent)), Some(name)) => parent.join(name),
            _ => absolute,
        }
    })
}

fn leads_to(path: &Path, file: &Stamp) -> bool {
    path.metadata().is_ok_and(|found| Stamp::of(&found).is_same_file(file))
}

/// `last_known` if it still leads to `file`, or else another name for it in the same directory.
pub fn near(last_known: &Path, file: &Stamp) -> Option<PathBuf> {
    if leads_to(last_known, file) {
        return Some(last_known.into());
    }
    let siblings = std::fs::read_dir(last_known.parent()?).ok()?.flatten();
    let candidates = siblings.filter(|sibling| sibling.ino() == file.inode);
    candidates.map(|sibling| sibling.path()).find(|path| leads_to(path, file))
}

/// A name for the open `file`, or `None` if it has none that can be found. The kernel follows the
/// renames that this host makes, and `last_known` helps with those of others.
pub fn of_open(file: &File, last_known: &Path) -> Option<PathBuf> {
    let stamp = Stamp::of(&file.metadata().ok().filter(|found| found.nlink() > 0)?);
    let followed = descriptor::alias(file).read_link().ok();
    followed
        .filter(|path| leads_to(path, &stamp))
        .or_else(|| near(&canonical(last_known), &stamp).or_else(|| near(last_known, &stamp)))
}
