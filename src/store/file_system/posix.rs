//! Any file system that has no file of its own here: local ones, and coherent ones such as GlusterFS.

use super::FileSystem;

pub struct Posix;

impl FileSystem for Posix {
    fn magic(&self) -> Option<u32> {
        None
    }
}
