//! Memory that a node's processes share, with its locks, tables and pool of frames.

mod arena;
mod board;
pub(crate) mod explore;
mod frames;
mod index;
mod region;
mod spare;
mod sync;

pub use arena::{Arena, Handle, Shared, Table, largest_file};
pub use board::Board;
pub use frames::{FrameId, Frames};
pub use index::BlockIndex;
pub use spare::Spare;
pub use sync::{Event, Guard, Locked};
