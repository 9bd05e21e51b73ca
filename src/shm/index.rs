//! A hash table from blocks to slots that can live in shared memory: no pointers, no growth,
//! and empty when it is all zeros.

use bytemuck::{Pod, Zeroable};

use super::{Arena, Table};
use crate::error::Result;
use crate::extent::BlockId;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Link {
    block: BlockId,
    /// The next slot in the bucket, plus one.
    next: u64,
}

/// The caller chooses each block's slot, a number below the capacity.
pub struct BlockIndex {
    /// The first slot of each bucket, plus one.
    buckets: Table<u32>,
    links: Table<Link>,
}

impl BlockIndex {
    pub fn new(arena: &mut Arena, slots: usize) -> Result<BlockIndex> {
        Ok(BlockIndex {
            buckets: arena.table(slots.next_power_of_two())?,
            links: arena.table(slots)?,
        })
    }

    /// Neighbouring blocks get neighbouring buckets, so a sweep touches few cache lines.
    fn bucket(&self, block: BlockId) -> usize {
        let scattered = (block.0 >> 8).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (scattered + block.0) as usize & (self.buckets.len() - 1)
    }

    #[inline]
    pub fn get(&self, block: BlockId) -> Option<usize> {
        let mut next = self.buckets[self.bucket(block)] as usize;
        loop {
            let slot = next.checked_sub(1)?;
            if self.links[slot].block == block {
                return Some(slot);
            }
            next = self.links[slot].next as usize;
        }
    }

    /// The block that `slot` was last given.
    pub fn block(&self, slot: usize) -> BlockId {
        self.links[slot].block
    }

    /// Neither `block` nor `slot` may be in the table.
    pub fn insert(&mut self, block: BlockId, slot: usize) {
        let bucket = self.bucket(block);
        self.links[slot] = Link { block, next: self.buckets[bucket].into() };
        self.buckets[bucket] = slot as u32 + 1;
    }

    /// `slot` must be in the table.
    pub fn remove(&mut self, slot: usize) {
        let Link { block, next } = self.links[slot];
        let bucket = self.bucket(block);
        let mut before = self.buckets[bucket] as usize - 1;
        if before == slot {
            self.buckets[bucket] = next as u32;
            return;
        }
        while self.links[before].next as usize - 1 != slot {
            before = self.links[before].next as usize - 1;
        }
        self.links[before].next = next;
    }
}
