//! The sizes that follow from `memory` and the collective buffer.

use crate::extent::{BlockSize, Operation};
use crate::settings::Settings;
use crate::shm::FIXED_TABLES;

/// The bytes that all tables together have for each frame, rounded up from about 250.
const TABLES_FOR_A_FRAME: u64 = 512;
/// A rank's loan and its other tables, rounded up.
const TABLES_FOR_A_RANK: u64 = 1 << 20;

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

    /// No less than a node of `ranks` carves from its arena.
    pub fn largest_arena(&self, ranks: usize) -> u64 {
        // Bitmaps and the outboxes' lists add less than a half.
        let pool = self.frames() as u64 * (self.block.bytes() * 3 / 2 + TABLES_FOR_A_FRAME);
        pool + self.collective_buffer / 2 + FIXED_TABLES + ranks as u64 * TABLES_FOR_A_RANK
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
