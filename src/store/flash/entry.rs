//! Where a file's data lies in the SSD tier: the user's private areas, and the names in them.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::error::{Context, Error, Result, optional};

/// No manifest or marker is longer, even with the most directories and the longest paths.
const LONGEST_FILE: u64 = 16 << 20;

pub const MANIFEST: &str = "json";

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
    let metadata = area.symlink_metadata().context("examine", area)?;
    if !metadata.is_dir() {
        return Err(Error::about(area, "is a link or a file, where a private directory belongs"));
    }
    if metadata.uid() != rustix::process::geteuid().as_raw() {
        return Err(Error::about(area, format!("belongs to user {}", metadata.uid())));
    }
    if metadata.mode() & 0o077 != 0 {
        fs::set_permissions(area, fs::Permissions::from_mode(0o700)).context("protect", area)?;
    }
    Ok(())
}

/// This user's area in `directory`, made if need be.
pub fn area(directory: &Path) -> Result<StoredPath> {
    let name = format!("slacache-{}", rustix::process::geteuid().as_raw());
    let area = directory.canonicalize().context("use the SSD directory", directory)?.join(name);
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
    if optional(path.symlink_metadata().context("read", path))?.is_none() {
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

/// The files that stand for one home file. Their names all start with `key` and a dot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: String,
    /// One for each SSD server. The first also holds everything that is not a log.
    pub areas: Vec<StoredPath>,
}

impl Entry {
    /// The entry of the file with this [identity](crate::store::HomeFile::identity).
    ///
    /// Nodes of one job that share their flash each take a slot, and so an entry, of their own. So
    /// do opens whose first areas differ: they do not share a lock, and must not share a log.
    pub fn of(identity: &[u8], areas: Vec<StoredPath>, node_slot: u32) -> Entry {
        let first = areas.first().map_or(0, |area| xxh3_64(area.0.as_os_str().as_bytes()) as u32);
        Entry::keyed(xxh3_128(identity) ^ u128::from(first ^ node_slot), areas)
    }

    /// The entry that a release which knew files by name made for `home`, a canonical path.
    pub fn by_name(home: &Path, areas: Vec<StoredPath>, node_slot: u32) -> Entry {
        Entry::keyed(xxh3_128(home.as_os_str().as_bytes()) ^ u128::from(node_slot), areas)
    }

    fn keyed(key: u128, areas: Vec<StoredPath>) -> Entry {
        Entry { key: format!("{key:032x}"), areas }
    }

    /// Whether `key` stands for the same home file, in any slot and with any first area.
    pub fn is_sibling(&self, key: &str) -> bool {
        key.get(..24) == self.key.get(..24)
    }

    /// The key in the name of one of an entry's files.
    pub fn key_in(name: &str) -> Option<&str> {
        name.split_once('.').map(|(key, _)| key).filter(|key| Entry::is_key(key))
    }

    fn is_key(text: &str) -> bool {
        text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
    }

    /// Checks an entry that was read from a file, before anything is done in its name.
    pub fn check(&self) -> Result<()> {
        let name = format!("slacache-{}", rustix::process::geteuid().as_raw());
        let Some(first) = self.areas.first().filter(|_| Entry::is_key(&self.key)) else {
            return Err(Error::about(Path::new(&self.key), "not an entry of the SSD tier"));
        };
        if self.areas.iter().any(|area| area.0.file_name() != Some(name.as_ref())) {
            return Err(Error::about(&first.0, "not this user's area of the SSD tier"));
        }
        self.areas.iter().try_for_each(|area| check_area(&area.0))
    }

    pub fn first_area(&self) -> &Path {
        &self.areas[0].0
    }

    pub fn file(&self, suffix: &str) -> PathBuf {
        self.first_area().join(format!("{}.{suffix}", self.key))
    }

    /// Removes the entry's files but those whose suffix `keep` accepts, and its lock.
    pub fn sweep(&self, keep: impl Fn(&str) -> bool) -> Result<()> {
        for StoredPath(area) in &self.areas {
            for name in optional(names_in(area))?.unwrap_or_default() {
                let suffix = name.strip_prefix(&self.key).and_then(|rest| rest.strip_prefix('.'));
                if suffix
                    .is_some_and(|suffix| !["lock", MANIFEST].contains(&suffix) && !keep(suffix))
                {
                    remove(&area.join(&name))?;
                }
            }
        }
        // Last, because without it nobody would know that the rest may go.
        if keep(MANIFEST) { Ok(()) } else { remove(&self.file(MANIFEST)) }
    }
}
