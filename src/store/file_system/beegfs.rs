//! BeeGFS. A file's chunks go round its storage targets, which take no locks for writes.

use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use rustix::ioctl::{Opcode, opcode};

use super::{FileSystem, HomeLayout};

/// `BeegfsIoctl_GetStripeInfo_Arg` in the client's `beegfs_client.h`.
#[derive(Default)]
#[repr(C)]
struct StripeInfo {
    pattern: u32,
    chunk_size: u32,
    targets: u16,
}

/// `BEEGFS_IOC_GET_STRIPEINFO` there.
const GET_STRIPE_INFO: Opcode = opcode::read::<StripeInfo>(b'f', 25);

fn stripe_info(file: &File) -> Option<StripeInfo> {
    let mut info = StripeInfo::default();
    // SAFETY: the call fills in the structure, whose size is part of the request's number.
    let outcome = unsafe { libc::ioctl(file.as_raw_fd(), GET_STRIPE_INFO as _, &raw mut info) };
    (outcome == 0).then_some(info)
}

pub struct Beegfs;

/// For a host whose BeeGFS mounts have these `configs`.
fn are_locks_global(configs: impl Iterator<Item = String>) -> bool {
    let is_on = |config: String| config.lines().any(|line| line == "tuneUseGlobalFileLocks = 1");
    configs.map(is_on).reduce(|all, one| all && one).unwrap_or(false)
}

impl FileSystem for Beegfs {
    fn magic(&self) -> Option<u32> {
        Some(0x1983_0326)
    }

    /// Each mount shows its settings in a directory of its own. All of them must agree.
    fn has_global_locks(&self, _file: &File) -> bool {
        let mounts = std::fs::read_dir("/proc/fs/beegfs").into_iter().flatten().flatten();
        let configs =
            mounts.filter_map(|it| std::fs::read_to_string(it.path().join("config")).ok());
        are_locks_global(configs)
    }

    /// `st_blksize` is only a setting of the client, but its default is the default chunk size.
    fn layout(&self, file: &File, metadata: &Metadata) -> Option<HomeLayout> {
        stripe_info(file)
            .and_then(|info| HomeLayout::uniform(info.chunk_size.into(), info.targets.into()))
            .or_else(|| HomeLayout::uniform(metadata.blksize(), 0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locks_are_global_only_if_every_mount_of_the_host_says_so() {
        let with = |values: &[u8]| {
            let config =
                |it| format!("tuneUseGlobalAppendLocks = 1\ntuneUseGlobalFileLocks = {it}\n");
            are_locks_global(values.iter().map(config))
        };
        assert!(with(&[1]) && with(&[1, 1]));
        assert!(!with(&[]) && !with(&[0]) && !with(&[1, 0]));
    }
}
