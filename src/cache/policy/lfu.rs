//! Least frequently used, and among those the least recently.
//!
//! The one list is sorted by count and then by age. Knowing the last node of each count makes
//! every move a single step.

use super::{Directory, List, NodeId, Rule};
use crate::error::Result;
use crate::extent::BlockId;
use crate::shm::{Arena, BlockIndex, Table};

pub struct Lfu {
    counts: Table<u64>,
    /// Keyed by count, where the index expects a block.
    last_with: BlockIndex,
}

impl Lfu {
    pub fn new(arena: &mut Arena, capacity: usize) -> Result<Lfu> {
        let nodes = Directory::nodes_for(capacity);
        Ok(Lfu { counts: arena.table(nodes)?, last_with: BlockIndex::new(arena, nodes)? })
    }

    fn last(&self, count: u64) -> Option<NodeId> {
        self.last_with.get(BlockId(count))
    }

    /// Takes `node` out of the nodes with its count.
    fn leave(&mut self, directory: &Directory, node: NodeId) {
        let count = self.counts[node];
        if self.last(count) == Some(node) {
            self.last_with.remove(node);
            if let Some(older) = directory.older(node).filter(|&older| self.counts[older] == count)
            {
                self.last_with.insert(BlockId(count), older);
            }
        }
    }

    /// Makes `node` the last with `count`. If it is the only one, it goes after `otherwise`.
    fn enter(
        &mut self,
        directory: &mut Directory,
        node: NodeId,
        count: u64,
        otherwise: Option<NodeId>,
    ) {
        let last = self.last(count).inspect(|&last| self.last_with.remove(last));
        directory.move_after(node, last.or(otherwise));
        self.counts[node] = count;
        self.last_with.insert(BlockId(count), node);
    }
}

impl Rule for Lfu {
    fn hit(&mut self, directory: &mut Directory, node: NodeId) {
        let count = self.counts[node];
        self.leave(directory, node);
        let otherwise = self.last(count).or(directory.older(node));
        self.enter(directory, node, count + 1, otherwise);
    }

    fn miss(&mut self, directory: &mut Directory, block: BlockId) -> Option<BlockId> {
        let evicted = directory.is_full().then(|| self.evict(directory)).flatten();
        let node = directory.add(block, List::Recent);
        self.enter(directory, node, 1, None);
        evicted
    }

    fn remove(&mut self, directory: &mut Directory, node: NodeId) -> BlockId {
        self.leave(directory, node);
        directory.delete(node)
    }
}
