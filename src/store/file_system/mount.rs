//! What the kernel says of the mount that a file is on.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use crate::mounts::{self, Mount};

fn options_in(mounts: Vec<Mount>, device: &str) -> Option<Vec<String>> {
    Some(mounts.into_iter().find(|mount| mount.device == device)?.options)
}

/// The file system's own options, such as Lustre's `localflock`.
pub fn options(file: &File) -> Option<Vec<String>> {
    let device = file.metadata().ok()?.dev();
    let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    options_in(mounts::all(), &device)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_those_of_the_file_system_and_not_of_the_mount_point() {
        let table = "21 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
                     40 21 0:52 / /my\\040home rw,nosuid - nfs srv:/home rw,vers=3,nolock\n";
        assert_eq!(options_in(mounts::parse(table), "0:52").unwrap(), ["rw", "vers=3", "nolock"]);
        assert_eq!(options_in(mounts::parse(table), "0:5"), None);
    }
}
