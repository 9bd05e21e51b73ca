//! The user's private *area* in each SSD or disk directory, and the small files kept there.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use hashbrown::HashSet;
use serde::{Deserialize, Serialize};

use super::file_system;
use crate::error::{Context, Error, Result, optional};

/// No manifest or marker is longer, even with the most directories and the longest paths.
pub const LONGEST_FILE: u64 = 16 << 20;

/// A path in a stored file: text if it is UTF-8, and a list of bytes if not.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Spelling", into = "Spelling")]
pub struct StoredPath(pub PathBuf);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Spelling {
    Text(String),
    Bytes(Vec<u8>),
}

impl From<Spelling> for StoredPath {
    fn from(spelling: Spelling) -> StoredPath {
        StoredPath(match spelling {
            Spelling::Text(text) => text.into(),
            Spelling::Bytes(bytes) => std::ffi::OsString::from_vec(bytes).into(),
        })
    }
}

impl From<StoredPath> for Spelling {
    fn from(path: StoredPath) -> Spelling {
        String::from_utf8(path.0.into_os_string().into_vec())
            .map_or_else(|error| Spelling::Bytes(error.into_bytes()), Spelling::Text)
    }
}

/// Refuses an area that another user could have planted or could read.
pub fn check_area(area: &Path) -> Result<()> {
    let metadata = file_system::look_up(area).context("examine", area)?;
    if !metadata.is_dir() {
        return Err(Error::about(area, "is a link or a file, where a private directory belongs"));
    }
    if metadata.uid() != rustix::process::geteuid().as_raw() {
        return Err(Error::about(area, format!("belongs to user {}", metadata.uid())));
    }
    // Another host may have made files there that this one has looked for in vain.
    file_system::holding(area).revalidate_name(&area.join("any"));
    if metadata.mode() & 0o077 != 0 {
        fs::set_permissions(area, fs::Permissions::from_mode(0o700)).context("protect", area)?;
    }
    Ok(())
}

fn path_in(directory: &Path) -> Result<PathBuf> {
    let name = format!("slacache-{}", rustix::process::geteuid().as_raw());
    Ok(directory.canonicalize().context("use the SSD directory", directory)?.join(name))
}

/// This user's area in `directory`, if there is one that can be used.
pub fn existing(directory: &Path) -> Option<StoredPath> {
    path_in(directory).ok().filter(|area| check_area(area).is_ok()).map(StoredPath)
}

/// This user's area in `directory`, made if need be.
pub fn of_user(directory: &Path) -> Result<StoredPath> {
    let area = path_in(directory)?;
    match DirBuilder::new().mode(0o700).create(&area) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists && !area.exists() => {
            Err(error).context("create", &area)
        }
        created => {
            if created.is_ok() {
                // A shared directory need not be readable, and then cannot be synced.
                let _ = sync_directory(directory);
            }
            check_area(&area).map(|()| StoredPath(area))
        }
    }
}

/// The names in `directory` that are UTF-8, as all of ours are.
pub fn names_in(directory: &Path) -> Result<Vec<String>> {
    let list = |entries: fs::ReadDir| -> std::io::Result<Vec<_>> {
        entries
            .filter_map(|entry| entry.map(|entry| entry.file_name().into_string().ok()).transpose())
            .collect()
    };
    fs::read_dir(directory).and_then(list).context("list", directory)
}

pub fn private_file() -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}

/// Reads a manifest or a marker. Others may be able to write its directory, so a link, a pipe
/// or an endless file is refused.
pub fn read(path: &Path) -> Result<Option<(Vec<u8>, fs::Metadata)>> {
    // Most do not exist, and finding that out should not take a descriptor.
    if optional(file_system::look_up(path).context("read", path))?.is_none() {
        return Ok(None);
    }
    let opened =
        File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path);
    let refusal = || Error::about(path, "damaged: not a small, ordinary file");
    if opened.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ELOOP)) {
        return Err(refusal());
    }
    let Some(file) = optional(opened.context("read", path))? else { return Ok(None) };
    let (metadata, mut bytes) = (file.metadata().context("examine", path)?, Vec::new());
    if !metadata.is_file() || metadata.len() > LONGEST_FILE {
        return Err(refusal());
    }
    file.take(LONGEST_FILE).read_to_end(&mut bytes).context("read", path)?;
    Ok(Some((bytes, metadata)))
}

pub fn remove(path: &Path) -> Result<()> {
    file_system::holding(path).revalidate_name(path);
    optional(fs::remove_file(path).context("remove", path)).map(drop)
}

pub fn sync_directory(directory: &Path) -> Result<()> {
    match File::open(directory).and_then(|directory| directory.sync_all()) {
        // Some file systems have no such call, as their directories need none.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOSYS)) => Ok(()),
        outcome => outcome.context("sync", directory),
    }
}

/// Whether a stored file must survive the loss of power.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    Durable,
    Expendable,
}

/// Where the next content of `path` is written.
pub fn draft_of(path: &Path) -> PathBuf {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".new");
    draft.into()
}

/// Replaces `path` in one step.
pub fn replace(path: &Path, content: &[u8], mode: u32, durability: Durability) -> Result<()> {
    let (draft, durable) = (&draft_of(path), durability == Durability::Durable);
    remove(draft)?;
    let write = || {
        let mut file = private_file().create_new(true).mode(mode).open(draft)?;
        file.write_all(content)?;
        if durable { file.sync_all() } else { Ok(()) }?;
        fs::rename(draft, path)
    };
    write().context("write", path).inspect_err(|_| drop(remove(draft)))?;
    path.parent().filter(|_| durable).map_or(Ok(()), sync_directory)
}

/// Half of what would be free on the areas' file systems if the tier held nothing.
pub fn default_capacity(areas: &[StoredPath], held: u64) -> Result<u64> {
    let (mut devices, mut free) = (HashSet::new(), held);
    for StoredPath(area) in areas {
        if devices.insert(area.metadata().context("examine", area)?.dev()) {
            let statistics = rustix::fs::statvfs(area).context("examine", area)?;
            free += statistics.f_bavail * statistics.f_frsize;
        }
    }
    Ok(free / 2)
}
