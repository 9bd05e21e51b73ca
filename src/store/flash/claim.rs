//! Who is using an entry: one owner, and any number of guests.
//!
//! A guest has the home file open, or wants it complete, and does without the SSD tier. An
//! owner that has guests leaves nothing undrained. Both roles are locks, so they end with the
//! process, however it ends. Not every file system shows a lock to other hosts, so an owner also
//! needs the entry's [record](super::owner_record).

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::entry::{self, Entry};
use super::heartbeat::Heartbeat;
use super::owner_record::{OtherOwner, OwnerRecord};
use crate::error::{Context, Result};
use crate::extent::Extent;
use crate::store::area;
use crate::store::file_system;
use crate::store::lock::{self, Kind, LockFile};
use crate::store::lock_scope::UnseenHolder;

const OWNER: Extent = Extent::new(0, 1);
const GUESTS: Extent = Extent::new(1, 1);

pub struct Claim {
    file: LockFile,
    /// False on flash that has turned read-only, where only shared locks can be had.
    writable: bool,
    path: PathBuf,
    manifest: PathBuf,
    owner: bool,
    record_path: PathBuf,
    record: Option<OwnerRecord>,
    /// Who had the record at the last try, although the lock was free.
    other_owner: Option<OtherOwner>,
    wait: UnseenHolder,
}

impl Claim {
    /// Enters as the owner if there is none, and as a guest otherwise.
    pub fn enter(entry: &Entry) -> Result<Claim> {
        let path = entry.file("lock");
        loop {
            let (file, writable) = match area::private_file().create(true).open(&path) {
                Ok(file) => (file, true),
                Err(error) => (File::open(&path).or(Err(error)).context("create", &path)?, false),
            };
            let file = LockFile::new(file);
            // The last user may have removed the file between our open and our lock. NFS answers
            // `stat` from its cache, and asks the server only at an open.
            let is_named = lock::set(&file, GUESTS, Kind::Shared)
                .and_then(|()| Ok(File::open(&path)?.metadata()?.ino() == file.metadata()?.ino()));
            match is_named {
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::NotFound | ErrorKind::StaleNetworkFileHandle
                    ) => {}
                Ok(false) => {}
                outcome => {
                    outcome.context("lock", &path)?;
                    let manifest = entry.file(entry::MANIFEST);
                    let mut claim = Claim {
                        file,
                        writable,
                        path,
                        manifest,
                        owner: false,
                        record_path: entry.file(entry::OWNER_RECORD),
                        record: None,
                        other_owner: None,
                        wait: UnseenHolder::default(),
                    };
                    return claim.try_to_own().map(|_| claim);
                }
            }
        }
    }

    /// Enters only as the owner. A live owner is not disturbed.
    pub fn if_idle(entry: &Entry) -> Result<Option<Claim>> {
        if Claim::is_in_use(entry) {
            return Ok(None);
        }
        Ok(Some(Claim::enter(entry)?).filter(Claim::is_owner))
    }

    pub fn is_in_use(entry: &Entry) -> bool {
        File::open(entry.file("lock"))
            .and_then(|file| lock::is_taken(&file, OWNER))
            .unwrap_or(false)
            || OwnerRecord::other_owner(&entry.file(entry::OWNER_RECORD)).is_some()
    }

    pub fn is_owner(&self) -> bool {
        self.owner
    }

    fn try_to_lock(&self) -> std::io::Result<bool> {
        if self.writable {
            return lock::try_set(&self.file, OWNER, Kind::Exclusive);
        }
        // Of two that share the lock, at least one sees the other and steps back.
        let alone =
            lock::try_set(&self.file, OWNER, Kind::Shared)? && !lock::is_taken(&self.file, OWNER)?;
        if alone { Ok(true) } else { lock::set(&self.file, OWNER, Kind::Released).map(|()| false) }
    }

    pub fn try_to_own(&mut self) -> Result<bool> {
        self.other_owner = None;
        if !self.owner && self.try_to_lock().context("lock", &self.path)? {
            match OwnerRecord::take(self.record_path.clone()) {
                Ok(record) => (self.owner, self.record) = (true, record),
                Err(other) => self.other_owner = Some(other),
            }
            let other_role = if self.owner { GUESTS } else { OWNER };
            lock::set(&self.file, other_role, Kind::Released).context("unlock", &self.path)?;
        }
        Ok(self.owner)
    }

    /// For a guest that waits for the data of `home`. Fails if the owner cannot see it waiting, and
    /// is not sending that data home anyway.
    pub fn check_owner(&mut self, home: &Path) -> Result<()> {
        let Some(OtherOwner(host)) = &self.other_owner else { return Ok(()) };
        self.wait.check(&self.record_path, host, home)
    }

    /// For an owner that sends the data home. Such guests wait for as long as it lasts.
    pub fn heartbeat(&self) -> Option<Heartbeat> {
        self.record.as_ref().map(OwnerRecord::heartbeat)
    }

    /// In doubt, there are.
    pub fn has_guests(&self) -> bool {
        lock::is_taken(&self.file, GUESTS).unwrap_or(true)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.record = None;
        let both = Extent::between(OWNER.offset, GUESTS.end());
        // It stays with the entry: flash that has filled up or turned read-only gives no new one.
        if lock::try_set(&self.file, both, Kind::Exclusive).unwrap_or(false)
            && self.other_owner.is_none()
            && !file_system::exists(&self.manifest)
        {
            let _ = area::remove(&self.path);
        }
        // A child that is being spawned shares the open file, so closing it would not be enough.
        let _ = lock::set(&self.file, both, Kind::Released);
    }
}
