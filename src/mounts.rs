//! The mounts that this process sees, from `/proc/self/mountinfo`. proc(5) lists its fields.

use std::path::PathBuf;

#[derive(Debug, PartialEq, Eq)]
pub struct Mount {
    pub id: String,
    /// As `major:minor`.
    pub device: String,
    /// The directory of the file system that appears at `place`.
    pub root: PathBuf,
    pub place: PathBuf,
    /// Those of this mount, such as `noatime`.
    pub mount_options: Vec<String>,
    pub kind: String,
    /// Those of the file system itself, such as Lustre's `localflock`.
    pub options: Vec<String>,
}

impl Mount {
    fn parse(line: &str) -> Option<Mount> {
        let (of_mount, of_file_system) = line.split_once(" - ")?;
        let mut of_mount = of_mount.split(' ');
        let mut of_file_system = of_file_system.split(' ');
        let path = |text: &str| text.replace("\\040", " ").into();
        let list = |text: &str| text.split(',').map(String::from).collect();
        Some(Mount {
            id: of_mount.next()?.into(),
            device: of_mount.nth(1)?.into(),
            root: path(of_mount.next()?),
            place: path(of_mount.next()?),
            mount_options: list(of_mount.next()?),
            kind: of_file_system.next()?.into(),
            options: list(of_file_system.nth(1)?),
        })
    }
}

pub fn parse(table: &str) -> Vec<Mount> {
    table.lines().filter_map(Mount::parse).collect()
}

/// Empty if the kernel does not tell.
pub fn all() -> Vec<Mount> {
    // A mount's name need not be UTF-8.
    parse(&String::from_utf8_lossy(&std::fs::read("/proc/self/mountinfo").unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_field_is_found_whatever_the_number_of_optional_ones() {
        for optional in ["", " shared:1", " shared:1 master:2"] {
            let line =
                format!("40 21 0:52 /a /my\\040home rw,nosuid{optional} - nfs s:/h rw,nolock");
            let expected = Mount {
                id: "40".into(),
                device: "0:52".into(),
                root: "/a".into(),
                place: "/my home".into(),
                mount_options: vec!["rw".into(), "nosuid".into()],
                kind: "nfs".into(),
                options: vec!["rw".into(), "nolock".into()],
            };
            assert_eq!(parse(&format!("cut short\n{line}\n")), [expected]);
        }
    }
}
