//! What a batch system or a container allows the job: cores, memory, address space and file size.

pub mod address_space;
mod cgroup;
pub mod cores;
pub mod file_size;
mod launcher;
mod room;

pub use cgroup::{MemoryLimit, memory_limit};
pub use room::{Caps, Room, Sizes, resident_bytes};
