//! Anonymous files (`memfd`), and how the other processes of a node open them.
//!
//! Such a file has no name to guess, does not count against the size of `/dev/shm`, and vanishes
//! with its last user, crash or not. The others open it through the creator's `/proc` entry. Where
//! a container closes that to them, the creator [passes the descriptor](super::passing).

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytemuck::{Pod, Zeroable};
use rustix::fs::{MemfdFlags, Mode, fchmod, memfd_create};
use serde::{Deserialize, Serialize};

use super::passing::{self, Address};
use crate::error::{Context, Error, Result};

pub(super) fn name() -> &'static Path {
    Path::new("shared memory")
}

/// How another process of the node finds an anonymous file. It holds a secret, so it goes only
/// through MPI or shared memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable, Serialize, Deserialize)]
#[repr(C)]
pub struct Handle {
    process: u32,
    descriptor: u32,
    inode: u64,
    creator: Address,
}

impl Handle {
    /// A new anonymous file, and its handle.
    pub fn create() -> Result<(File, Handle)> {
        let file =
            File::from(memfd_create("slacache", MemfdFlags::CLOEXEC).context("create", name())?);
        fchmod(&file, Mode::RUSR | Mode::WUSR).context("protect", name())?;
        let handle = Handle {
            process: std::process::id(),
            descriptor: file.as_raw_fd() as u32,
            inode: file.metadata().context("examine", name())?.ino(),
            creator: Address::own(),
        };
        Ok((file, handle))
    }

    /// From now on, other processes can open this one's handles without its `/proc` entry.
    pub fn pass_descriptors() -> Result<()> {
        let find = |handle: Handle| {
            (handle.creator == Address::own()).then(|| handle.open_through("self").ok())?
        };
        passing::serve(find).context("listen for requests for", name())
    }

    pub fn open(self) -> Result<File> {
        self.open_through(&self.process.to_string()).or_else(|error| {
            passing::ask(self.creator, &self).map_err(|cause| {
                Error::new(error.kind, format!("{error}, nor get it over a socket: {cause}"))
            })
        })
    }

    fn open_through(self, process: &str) -> Result<File> {
        let path = PathBuf::from(format!("/proc/{process}/fd/{}", self.descriptor));
        // In another PID namespace the same path leads elsewhere: look before opening.
        let ours = path
            .read_link()
            .context("find", &path)?
            .to_string_lossy()
            .starts_with("/memfd:slacache")
            && path.metadata().context("examine", &path)?.ino() == self.inode;
        if !ours {
            return Err(Error::about(&path, "not the node's shared memory"));
        }
        File::options().read(true).write(true).open(&path).context("open", &path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_descriptor_is_passed_only_for_the_secret_and_only_of_shared_memory() {
        let ((_file, handle), other) = (Handle::create().unwrap(), tempfile::tempfile().unwrap());
        Handle::pass_descriptors().unwrap();
        let inode = |file: &File| file.metadata().unwrap().ino();
        let ask = |asked: Handle| passing::ask(handle.creator, &asked).map(|it| inode(&it)).ok();
        assert_eq!(ask(handle), Some(handle.inode));
        let creator = Address { secret: !handle.creator.secret, ..handle.creator };
        assert_eq!(ask(Handle { creator, ..handle }), None);
        let descriptor = other.as_raw_fd() as u32;
        assert_eq!(ask(Handle { descriptor, inode: inode(&other), ..handle }), None);
    }
}
