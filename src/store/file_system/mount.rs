//! What the kernel says of the mount that a file is on.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use crate::mounts;

/// The file system's own options, such as Lustre's `localflock`.
pub fn options(file: &File) -> Option<Vec<String>> {
    let device = file.metadata().ok()?.dev();
    let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    Some(mounts::all().into_iter().find(|mount| mount.device == device)?.options)
}
