//! NFS.

use super::FileSystem;

pub struct Nfs;

impl FileSystem for Nfs {
    fn magic(&self) -> Option<u32> {
        Some(0x6969)
    }
}
