//! Memory that a node's processes share, with its locks, tables and pool of frames.

mod arena;
mod board;
mod chunks;
pub(crate) mod explore;
mod frames;
mod handle;
mod index;
mod passing;
mod pool_map;
mod region;
mod segment;
mod spare;
mod sync;

pub use crate::limits::file_size::largest_file;
pub use arena::{Arena, FIXED_TABLES, Shared, Table};
pub use board::Board;
pub use frames::{FrameId, Frames};
pub use handle::Handle;
pub use index::BlockIndex;
pub use pool_map::{BITMAP_CHUNK, CHUNK, open_pools};
pub use segment::SegmentId;
pub use spare::Spare;
pub use sync::{Event, Guard, Locked};
