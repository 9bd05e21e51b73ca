//! What the kernel says of the mount that a file is on.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

/// The options of the file system on `device`, from the text of `mountinfo`.
fn options_in(table: &str, device: &str) -> Option<Vec<String>> {
    let line = table.lines().find(|line| line.split(' ').nth(2) == Some(device))?;
    Some(line.rsplit(' ').next()?.split(',').map(String::from).collect())
}

/// The file system's own options, such as Lustre's `localflock`.
pub fn options(file: &File) -> Option<Vec<String>> {
    let device = file.metadata().ok()?.dev();
    let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    options_in(&String::from_utf8_lossy(&std::fs::read("/proc/self/mountinfo").ok()?), &device)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_those_of_the_file_system_and_not_of_the_mount_point() {
        let table = "21 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
                     40 21 0:52 / /my\\040home rw,nosuid - nfs srv:/home rw,vers=3,nolock\n";
        assert_eq!(options_in(table, "0:52").unwrap(), ["rw", "vers=3", "nolock"]);
        assert_eq!(options_in(table, "0:5"), None);
    }
}
