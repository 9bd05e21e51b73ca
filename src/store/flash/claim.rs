//! Who is using an entry: one owner, and any number of guests.
//!
//! A guest has the home file open, or wants it complete, and does without the SSD tier. An
//! owner that has guests leaves nothing undrained. Both roles are locks, so they end with the
//! process, however it ends.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::entry::{self, Entry};
use crate::error::{Context, Result, optional};
use crate::extent::Extent;
use crate::store::lock::{self, Kind};

const OWNER: Extent = Extent::new(0, 1);
const GUESTS: Extent = Extent::new(1, 1);

pub struct Claim {
    file: File,
    path: PathBuf,
    owner: bool,
}

impl Claim {
    /// Enters as the owner if there is none, and as a guest otherwise.
    pub fn enter(entry: &Entry) -> Result<Claim> {
        let path = entry.file("lock");
        loop {
            let file = entry::private_file().create(true).open(&path).context("create", &path)?;
            lock::set(&file, GUESTS, Kind::Shared).context("lock", &path)?;
            // The last user may have removed the file between our open and our lock.
            let named = optional(path.metadata().context("examine", &path))?;
            if named.map(|named| named.ino())
                == Some(file.metadata().context("examine", &path)?.ino())
            {
                let mut claim = Claim { file, path, owner: false };
                claim.try_to_own()?;
                return Ok(claim);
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
    }

    pub fn is_owner(&self) -> bool {
        self.owner
    }

    pub fn try_to_own(&mut self) -> Result<bool> {
        if !self.owner
            && lock::try_set(&self.file, OWNER, Kind::Exclusive).context("lock", &self.path)?
        {
            self.owner = true;
            lock::set(&self.file, GUESTS, Kind::Released).context("unlock", &self.path)?;
        }
        Ok(self.owner)
    }

    /// In doubt, there are.
    pub fn has_guests(&self) -> bool {
        lock::is_taken(&self.file, GUESTS).unwrap_or(true)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let both = Extent::between(OWNER.offset, GUESTS.end());
        if lock::try_set(&self.file, both, Kind::Exclusive).unwrap_or(false) {
            let _ = entry::remove(&self.path);
        }
        // A forked child shares the open file, so closing it would not be enough.
        let _ = lock::set(&self.file, both, Kind::Released);
    }
}
