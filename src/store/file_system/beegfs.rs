//! BeeGFS.

use super::FileSystem;

pub struct Beegfs;

impl FileSystem for Beegfs {
    fn magic(&self) -> Option<u32> {
        Some(0x1983_0326)
    }
}
