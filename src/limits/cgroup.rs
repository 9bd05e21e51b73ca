//! The memory limit and the cpuset of the process's cgroup and its ancestors, in version 1 or 2.

use std::collections::BTreeSet;
use std::fs::{self, read_to_string};
use std::path::{Component, Path, PathBuf};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::Duration;

use crate::clock::Moment;
use crate::mounts::{self, Mount};

/// Reading the files takes longer than the rest of an open, so a series of opens shares a reading.
const FRESH: Duration = Duration::from_secs(1);
/// Version 1 shows "no limit" as 2⁶³ less a page.
const UNLIMITED: u64 = 1 << 62;
/// Where the hierarchies are by convention. A container may show the files there with no mount
/// of the type.
const USUAL_PLACE: &str = "/sys/fs/cgroup";

/// The names that one version uses.
struct Version {
    limits: &'static [&'static str],
    usage: &'static str,
    /// The keys in `memory.stat` of the page cache, which the kernel reclaims before it kills.
    cache: [&'static str; 2],
}

const VERSIONS: [Version; 2] = [
    Version {
        limits: &["memory.limit_in_bytes"],
        usage: "memory.usage_in_bytes",
        cache: ["total_active_file", "total_inactive_file"],
    },
    Version {
        limits: &["memory.max", "memory.high"],
        usage: "memory.current",
        cache: ["active_file", "inactive_file"],
    },
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryLimit {
    /// The lowest that applies.
    pub limit: u64,
    /// The least that any of the cgroups has left, by its own count.
    pub free: u64,
}

/// The mounts that may have the `controller`: the cgroup that each shows, and where.
fn hierarchies(controller: &str, mounts: Vec<Mount>) -> impl Iterator<Item = (PathBuf, PathBuf)> {
    let has_it = move |mount: &Mount| match &*mount.kind {
        "cgroup" => mount.options.iter().any(|option| option == controller),
        kind => kind == "cgroup2",
    };
    mounts.into_iter().filter(has_it).map(|mount| (mount.root, mount.place))
}

/// Where the files of the process's cgroups and their ancestors may be. `memberships` is the text
/// of `/proc/self/cgroup`. The controller is in one hierarchy only, so the other has no such files.
fn directories(controller: &str, memberships: &str, mounts: Vec<Mount>) -> BTreeSet<PathBuf> {
    let cgroups = memberships.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        controllers
            .split(',')
            .any(|it| it.is_empty() || it == controller)
            .then_some(Path::new(path))
    });
    let usual = [USUAL_PLACE.into(), Path::new(USUAL_PLACE).join(controller)];
    let mut found = BTreeSet::from(usual.clone());
    for (root, place) in hierarchies(controller, mounts).chain(usual.map(|it| ("/".into(), it))) {
        let below = cgroups.clone().filter_map(|cgroup| cgroup.strip_prefix(&root).ok());
        // A cgroup outside the process's namespace is shown with dots, and cannot be reached.
        let below = below.filter(|path| path.components().all(|it| it != Component::ParentDir));
        found.extend(below.flat_map(Path::ancestors).map(|path| place.join(path)));
    }
    found
}

fn own_directories(controller: &str) -> BTreeSet<PathBuf> {
    let memberships = fs::read("/proc/self/cgroup").unwrap_or_default();
    directories(controller, &String::from_utf8_lossy(&memberships), mounts::all())
}

/// The lists of cores that the process's cpuset and its ancestors allow.
pub(super) fn cpusets() -> impl Iterator<Item = String> {
    let files = own_directories("cpuset").into_iter().flat_map(|directory| {
        ["cpuset.effective_cpus", "cpuset.cpus.effective"].map(|name| directory.join(name))
    });
    files.filter_map(|file| read_to_string(file).ok())
}

fn read(directory: &Path, version: &Version) -> Option<MemoryLimit> {
    let number = |name: &str| read_to_string(directory.join(name)).ok()?.trim().parse::<u64>().ok();
    let own = version.limits.iter().filter_map(|name| number(name)).min()?;
    let stat = read_to_string(directory.join("memory.stat")).unwrap_or_default();
    let stat = |key: &str| {
        stat.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' ')?.parse::<u64>().ok())
    };
    // Version 1 also tells of ancestors that a container does not show.
    let limit = stat("hierarchical_memory_limit").map_or(own, |inherited| inherited.min(own));
    let cache = version.cache.into_iter().filter_map(stat).fold(0, u64::saturating_add);
    let used = number(version.usage).unwrap_or(0).saturating_sub(cache);
    (limit < UNLIMITED).then(|| MemoryLimit { limit, free: limit.saturating_sub(used) })
}

fn lowest<'a>(directories: impl IntoIterator<Item = &'a PathBuf>) -> Option<MemoryLimit> {
    let limits = directories
        .into_iter()
        .flat_map(|directory| VERSIONS.iter().filter_map(|version| read(directory, version)));
    limits.reduce(|a, b| MemoryLimit { limit: a.limit.min(b.limit), free: a.free.min(b.free) })
}

/// `None` if there is none.
pub fn memory_limit() -> Option<MemoryLimit> {
    static DIRECTORIES: LazyLock<BTreeSet<PathBuf>> = LazyLock::new(|| own_directories("memory"));
    static LAST: Mutex<Option<(Moment, Option<MemoryLimit>)>> = Mutex::new(None);
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    last.take_if(|(read_at, _)| read_at.elapsed() > FRESH);
    last.get_or_insert_with(|| (Moment::now(), lowest(&*DIRECTORIES))).1
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit of a process in `/job/step`, with `files` in a mount that shows `root`.
    fn limit_with(kind: &str, root: &str, files: &[(&str, &str)]) -> Option<(u64, u64)> {
        let place = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = place.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        let mountinfo = format!("40 36 0:36 {root} {} rw - {kind}\n", place.path().display());
        let memberships = "5:cpu:/other\n4:memory:/job/step\n0::/job/step\n";
        let found = directories("memory", memberships, mounts::parse(&mountinfo));
        lowest(found.iter().filter(|it| it.starts_with(&place))).map(|it| (it.limit, it.free))
    }

    const V1: &str = "cgroup cgroup rw,memory";
    const V2: &str = "cgroup2 cgroup2 rw";

    #[test]
    fn the_lowest_limit_of_any_ancestor_counts_and_no_other_cgroups() {
        let files = [
            ("job/step/memory.max", "max"),
            ("job/memory.max", "900"),
            ("job/memory.high", "800"),
            ("other/memory.max", "5"),
        ];
        assert_eq!(limit_with(V2, "/", &files), Some((800, 800)));
    }

    #[test]
    fn max_and_a_huge_number_mean_no_limit() {
        assert_eq!(limit_with(V2, "/", &[("job/memory.max", "max")]), None);
        let huge = [("job/memory.limit_in_bytes", "9223372036854771712")];
        assert_eq!(limit_with(V1, "/", &huge), None);
    }

    #[test]
    fn the_page_cache_counts_as_free() {
        let files = [
            ("job/memory.max", "1000"),
            ("job/memory.current", "900"),
            ("job/memory.stat", "file 700\ninactive_file 400\nactive_file 200"),
        ];
        assert_eq!(limit_with(V2, "/", &files), Some((1000, 700)));
    }

    #[test]
    fn a_mount_of_part_of_the_hierarchy_still_gives_the_hidden_limit() {
        let files = [
            ("step/memory.limit_in_bytes", "9223372036854771712"),
            ("step/memory.stat", "hierarchical_memory_limit 600"),
            ("step/memory.usage_in_bytes", "100"),
        ];
        assert_eq!(limit_with(V1, "/job", &files), Some((600, 500)));
    }
}
