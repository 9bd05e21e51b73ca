//! What the launcher tells of the job's other ranks on this host. An open sees only its own.

use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;

/// Set by Hydra, Open MPI, MVAPICH and Cray's PALS.
const LOCAL_RANKS: [&str; 4] = [
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
];

/// The count for `node` in Slurm's list of tasks, where `2(x3),1` is three nodes of two and one of one.
fn tasks_on_node(list: &str, mut node: usize) -> Option<usize> {
    for entry in list.split(',') {
        let (tasks, nodes) = entry.split_once("(x").unwrap_or((entry, "1"));
        match node.checked_sub(nodes.trim_end_matches(')').parse().ok()?) {
            Some(later) => node = later,
            None => return tasks.parse().ok(),
        }
    }
    None
}

/// Whether an `mpiexec` has started this process.
pub fn is_mpiexec() -> bool {
    LOCAL_RANKS.into_iter().any(|name| std::env::var_os(name).is_some())
}

/// The job's ranks on this host, or 1 if no launcher says.
pub fn local_ranks() -> usize {
    static RANKS: LazyLock<usize> = LazyLock::new(|| {
        let number = |name| std::env::var(name).ok()?.parse().ok();
        let by_slurm = || {
            let list = std::env::var("SLURM_STEP_TASKS_PER_NODE").ok()?;
            tasks_on_node(&list, number("SLURM_NODEID")?)
        };
        LOCAL_RANKS.into_iter().find_map(number).or_else(by_slurm).unwrap_or(1).max(1)
    });
    *RANKS
}

/// The processes that this one's launcher has started with the same program. Ranks that a script
/// or a container keeps apart are not found.
pub fn sibling_ranks() -> Vec<libc::pid_t> {
    let program = |process: &str| {
        std::fs::metadata(format!("/proc/{process}/exe")).map(|it| (it.dev(), it.ino())).ok()
    };
    let find = || {
        // In a PID namespace, /proc may number the processes in another way than system calls do.
        let is_ours = std::fs::read_link("/proc/self").ok()? == *std::process::id().to_string();
        let own = program("self").filter(|_| is_ours)?;
        let threads = format!("/proc/{}/task", std::os::unix::process::parent_id());
        let threads = std::fs::read_dir(threads).ok()?.flatten();
        let children: String = threads
            .filter_map(|thread| std::fs::read_to_string(thread.path().join("children")).ok())
            .collect();
        let alike = children.split_whitespace().filter(|child| program(child) == Some(own));
        Some(alike.filter_map(|child| child.parse().ok()).collect())
    };
    (local_ranks() > 1).then(find).flatten().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slurms_list_gives_each_node_its_own_count() {
        let counts = [0, 2, 3, 4].map(|node| tasks_on_node("8(x3),5", node));
        assert_eq!(counts, [Some(8), Some(8), Some(5), None]);
    }
}
