//! What a batch system or a container allows the job: cores, memory, address space and file size.

pub mod address_space;
mod cgroup;
pub mod cores;
pub mod file_size;
mod launcher;
mod room;

pub use cgroup::{MemoryLimit, memory_limit};
pub use room::{Caps, Room, Sizes, resident_bytes};

use crate::units::approximate_size;

/// The limits of this process, as a name and a value each, for people to read. Under a launcher
/// the cores are those of all the host's ranks.
pub fn describe() -> [(&'static str, String); 4] {
    let size = |limit: Option<u64>| limit.map_or("none".into(), approximate_size);
    [
        ("cores", cores::of_job().to_string()),
        ("memory limit", size(memory_limit().map(|it| it.limit))),
        ("address space limit", size(address_space::limit())),
        ("file size limit", size(Some(file_size::largest_file()).filter(|&it| it != u64::MAX))),
    ]
}
