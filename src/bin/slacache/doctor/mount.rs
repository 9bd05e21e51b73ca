//! The type and options of the mount that a directory is on, as far as a bug report may show them.

use std::fs;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use slacache::mounts::{self, Mount};

use super::findings::Findings;

/// The options whose values bear on caches, locks and speed. Others may name a user, an address
/// or a password.
const SHOWN_VALUES: &str = "vers minorversion proto rsize wsize nconnect acregmin acregmax \
    acdirmin acdirmax actimeo lookupcache local_lock cache data max_read size sunit swidth stripe";

fn type_and_options(mounts: &[Mount], mount_id: &str) -> Option<String> {
    let mount = mounts.iter().find(|mount| mount.id == mount_id)?;
    let mut options = Vec::new();
    for option in mount.mount_options.iter().chain(&mount.options) {
        let shown = match option.split_once('=') {
            Some((name, _)) if !SHOWN_VALUES.split(' ').any(|it| it == name) => {
                format!("{name}=...")
            }
            _ => option.into(),
        };
        if !options.contains(&shown) {
            options.push(shown);
        }
    }
    Some(format!("{}, with {}", mount.kind, options.join(",")))
}

fn mount_of(directory: &Path) -> Option<String> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let opened = rustix::fs::open(directory, flags, Mode::empty()).ok()?;
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", opened.as_raw_fd())).ok()?;
    let mount_id = facts.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim();
    type_and_options(&mounts::all(), mount_id)
}

/// Says nothing of a directory that is missing, which other checks report.
pub fn describe(findings: &mut Findings, directory: &Path) {
    if let Some(mount) = mount_of(directory) {
        findings.ok("mount", format!("{} is on {mount}", directory.display()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_shown_without_users_addresses_or_passwords() {
        let table = "4 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
            41 4 0:50 / /my\\040data rw,noatime shared:9 - nfs4 server:/x \
            rw,vers=4.2,hard,local_lock=none,addr=10.0.0.1,password=1234\n";
        let expected = "nfs4, with rw,noatime,vers=4.2,hard,local_lock=none,addr=...,password=...";
        assert_eq!(type_and_options(&mounts::parse(table), "41").as_deref(), Some(expected));
        assert_eq!(type_and_options(&mounts::parse(table), "1"), None);
    }
}
