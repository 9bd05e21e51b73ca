//! The sizes that follow from `memory` and the collective buffer.

use crate::extent::{BlockSize, Operation};
use crate::settings::Settings;

/// How a node divides its ranks' `memory` and its collective buffer.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub block: BlockSize,
    /// All local ranks' `memory`: frames for the cache and the stage.
    pub memory: u64,
    /// Half of it is frames that the cache may not keep, and half is the SSD tier's work space.
    pub collective_buffer: u64,
}

impl Budget {
    pub fn new(settings: &Settings, ranks_on_node: usize, collective_buffer: u64) -> Budget {
        let block = settings.block_size;
        let machine = rustix::system::sysinfo();
        let installed = machine.totalram.saturating_mul(machine.mem_unit.into());
        let memory = settings.memory.0.saturating_mul(ranks_on_node as u64).min(installed);
        Budget { block, memory, collective_buffer: collective_buffer.max(64 * block.bytes()) }
    }

    pub fn cache_frames(&self) -> usize {
        self.block.count(self.memory)
    }

    pub fn reserve_frames(&self) -> usize {
        self.block.count(self.collective_buffer / 2)
    }

    pub fn frames(&self) -> usize {
        self.cache_frames() + self.reserve_frames()
    }

    /// A partly staged block takes up to a seventh more, for its bitmaps.
    pub(super) fn stage_frames(&self) -> usize {
        self.frames() * 7 / 8
    }

    /// How much of the file a node handles in one round. Writes take half of the reserve, so
    /// that one round is written while the next is exchanged.
    pub fn window(&self, operation: Operation) -> u64 {
        self.collective_buffer / if operation == Operation::Write { 4 } else { 2 }
    }
}
