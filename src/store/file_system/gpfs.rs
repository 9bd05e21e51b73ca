//! GPFS.

use super::FileSystem;

pub struct Gpfs;

impl FileSystem for Gpfs {
    fn magic(&self) -> Option<u32> {
        Some(0x4750_4653)
    }
}
