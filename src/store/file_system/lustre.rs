//! Lustre.

use super::FileSystem;

pub struct Lustre;

impl FileSystem for Lustre {
    fn magic(&self) -> Option<u32> {
        Some(0x0bd0_0bd0)
    }
}
