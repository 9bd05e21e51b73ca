//! What differs between home file systems. Each has one file here, behind [`FileSystem`].

mod beegfs;
mod detection;
mod gpfs;
mod layout;
mod lustre;
mod nfs;
mod posix;

pub use detection::Detected;
pub use layout::{Component, Grain, HomeLayout, StripeHints};

use std::fs::{File, Metadata};

use rustix::fs::OFlags;

use crate::error::Result;
use crate::settings::HomeType;

/// Creates the file, with these flags besides the usual ones. It fails if the name exists.
pub type Create<'a> = &'a dyn Fn(OFlags) -> Result<File>;

/// Each default is what POSIX leads one to expect.
pub trait FileSystem: Sync {
    /// What `statfs` calls it.
    fn magic(&self) -> Option<u32>;

    /// Makes a new file. Hints that cannot be followed cost only speed.
    fn create(&self, _hints: StripeHints, create: Create<'_>) -> Result<File> {
        create(OFlags::empty())
    }

    /// How `file` is spread over the servers, if the file system tells.
    fn layout(&self, _file: &File, _metadata: &Metadata) -> Option<HomeLayout> {
        None
    }
}

pub fn of(home_type: HomeType) -> &'static dyn FileSystem {
    match home_type {
        HomeType::Posix => &posix::Posix,
        HomeType::Lustre => &lustre::Lustre,
        HomeType::Gpfs => &gpfs::Gpfs,
        HomeType::Beegfs => &beegfs::Beegfs,
        HomeType::Nfs => &nfs::Nfs,
    }
}
