//! Which kind of file system a file is on, and what that says about its speed before any request
//! has been timed.

use std::collections::VecDeque;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use crate::settings::HomeType;
use crate::store::descriptor;
use crate::store::meter::Pace;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Detected {
    pub home_type: HomeType,
    pub(in crate::store) pace: Pace,
    pub(super) is_fuse: bool,
}

/// The latest answers. Asking a file server takes a round trip.
type Known<K> = Mutex<VecDeque<(K, Detected)>>;
/// A few homes, and the directories of the SSD tier.
const MOST_KNOWN: usize = 32;

fn remembering<K: PartialEq>(
    known: &Known<K>,
    key: Option<K>,
    ask: impl FnOnce() -> rustix::io::Result<libc::statfs>,
) -> Detected {
    let known = || known.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(&(_, found)) = known().iter().find(|(known, _)| Some(known) == key.as_ref()) {
        return found;
    }
    let magic = ask().ok().map(|statistics| statistics.f_type as u32);
    let detected = Detected::by_magic(magic.unwrap_or(0));
    if let Some(key) = key.filter(|_| magic.is_some()) {
        let mut known = known();
        known.push_front((key, detected));
        known.truncate(MOST_KNOWN);
    }
    detected
}

impl Detected {
    fn by_magic(magic: u32) -> Detected {
        const RAMFS_MAGIC: i64 = 0x8584_58f6;
        let pace = match magic.into() {
            libc::TMPFS_MAGIC | RAMFS_MAGIC => Pace::AlwaysFast,
            libc::EXT4_SUPER_MAGIC
            | libc::XFS_SUPER_MAGIC
            | libc::BTRFS_SUPER_MAGIC
            | libc::OVERLAYFS_SUPER_MAGIC => Pace::LikelyFast,
            _ => Pace::LikelySlow,
        };
        let is_it = |&home_type: &HomeType| super::of(home_type).magic() == Some(magic);
        let home_type = HomeType::ALL.iter().copied().find(is_it).unwrap_or(HomeType::Posix);
        Detected { home_type, pace, is_fuse: magic == super::posix::FUSE }
    }

    /// Whether it is known to be on this host's own disks, or in its memory.
    pub fn is_local(&self) -> bool {
        self.pace != Pace::LikelySlow
    }

    /// For `file`, which is on `device` if that is known.
    pub fn of_file(file: &File, device: Option<u64>) -> Detected {
        static KNOWN: Known<u64> = Mutex::new(VecDeque::new());
        remembering(&KNOWN, device, || descriptor::file_system(file))
    }

    /// For a file that is, or would be made, in `directory`.
    pub fn in_directory(directory: &Path) -> Detected {
        static KNOWN: Known<PathBuf> = Mutex::new(VecDeque::new());
        let directory = Path::new(".").join(directory);
        let ask = || descriptor::file_system_at(&directory);
        // A descriptor's name leads elsewhere once its number is reused.
        let name = std::path::absolute(&directory).ok().filter(|name| !name.starts_with("/proc"));
        remembering(&KNOWN, name, ask)
    }
}
