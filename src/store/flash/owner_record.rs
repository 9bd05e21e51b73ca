//! Says which host owns an entry on flash that other hosts may mount too.
//!
//! The file server decides who creates the record, whatever it does with locks. Its maker keeps it
//! locked, and removes it when done. One that a crash has left is taken over only from where that
//! lock would have shown.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::heartbeat::Heartbeat;
use crate::comm::Host;
use crate::extent::Extent;
use crate::store::area;
use crate::store::file_system::{self, Detected};
use crate::store::lock::{self, Kind, LockFile};
use crate::store::lock_scope::LockScope;

const HELD: Extent = Extent::new(0, 1);
/// A record that is still blank after this long will never be written. It allows for clocks that differ.
const ABANDONED: Duration = Duration::from_secs(120);
const LONGEST: u64 = 4096;
const UNKNOWN_HOST: &str = "unknown";

pub struct OwnerRecord {
    file: Arc<LockFile>,
    path: PathBuf,
}

/// The host of an owner that is, or may be, still running.
pub struct OtherOwner(pub String);

fn is_needed(path: &Path) -> bool {
    !Detected::in_directory(path.parent().unwrap_or(path)).is_local()
}

/// Fails unless the record in `file`, whose lock is free, has no owner any more.
fn check_ended(file: &File) -> Result<(), OtherOwner> {
    let (own, mut text) = (LockScope::of(file), Vec::new());
    let other = file.take(LONGEST).read_to_end(&mut text).ok();
    let is_old = || {
        let written = file.metadata().and_then(|found| found.modified());
        written.is_ok_and(|at| at.elapsed().is_ok_and(|age| age > ABANDONED))
    };
    match other.and_then(|_| serde_json::from_slice::<LockScope>(&text).ok()) {
        Some(other) if own.sees(&other) => Ok(()),
        Some(other) => Err(OtherOwner(other.host)),
        None if own.is_global() || is_old() => Ok(()),
        None => Err(OtherOwner(UNKNOWN_HOST.into())),
    }
}

impl OwnerRecord {
    /// `None` if the flash needs no record, or takes none because it is full or read-only.
    pub fn take(path: PathBuf) -> Result<Option<OwnerRecord>, OtherOwner> {
        if !is_needed(&path) {
            return Ok(None);
        }
        let (file, is_new) = match area::private_file().create_new(true).open(&path) {
            Ok(file) => (file, true),
            Err(error) => {
                match file_system::look_up(&path).and_then(|_| area::private_file().open(&path)) {
                    Ok(file) => (file, false),
                    // Its owner has just left. The next try will tell who follows.
                    Err(gone)
                        if (error.kind(), gone.kind())
                            == (ErrorKind::AlreadyExists, ErrorKind::NotFound) =>
                    {
                        return Err(OtherOwner(UNKNOWN_HOST.into()));
                    }
                    Err(_) => return OwnerRecord::other_owner(&path).map_or(Ok(None), Err),
                }
            }
        };
        let file = LockFile::new(file);
        if !lock::try_set(&file, HELD, Kind::Exclusive).unwrap_or(false) {
            return Err(OtherOwner(Host::name()));
        }
        if !is_new {
            check_ended(&file)?;
            if !file_system::is_name_of(&path, &file) {
                return Err(OtherOwner(UNKNOWN_HOST.into()));
            }
        }
        let mut text = serde_json::to_vec(&LockScope::of(&file)).expect("plain data");
        // Any record covers an earlier one whole.
        text.resize(text.len().next_multiple_of(512), b' ');
        let written =
            file_system::holding(&path).writing(&file, [], || file.write_all_at(&text, 0));
        let record = OwnerRecord { file: Arc::new(file), path };
        Ok(written.is_ok().then_some(record))
    }

    /// Who has the record at `path`, as far as its lock does not already tell.
    pub fn other_owner(path: &Path) -> Option<OtherOwner> {
        let is_there = is_needed(path) && file_system::look_up(path).is_ok();
        check_ended(&is_there.then(|| File::open(path))?.ok()?).err()
    }

    /// Has other hosts go on waiting for this owner.
    pub fn heartbeat(&self) -> Heartbeat {
        Heartbeat::of_open(self.file.clone())
    }
}

impl Drop for OwnerRecord {
    fn drop(&mut self) {
        let _ = area::remove(&self.path);
        // A child that is being spawned shares the open file, so closing it would not be enough.
        let _ = lock::set(&self.file, HELD, Kind::Released);
    }
}
