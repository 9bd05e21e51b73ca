//! GPFS. Nodes take write tokens for whole blocks, and `st_blksize` is the size of a block.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;

use super::{FileSystem, HomeLayout};

pub struct Gpfs;

impl FileSystem for Gpfs {
    fn magic(&self) -> Option<u32> {
        Some(0x4750_4653)
    }

    fn has_global_locks(&self, _file: &File) -> bool {
        true
    }

    /// A file's blocks go round all disks of its pool, and `stat` does not say how many those are.
    fn layout(&self, _file: &File, metadata: &Metadata) -> Option<HomeLayout> {
        HomeLayout::uniform(metadata.blksize(), 0)
    }
}
