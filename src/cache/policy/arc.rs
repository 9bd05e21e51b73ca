//! Megiddo and Modha's adaptive replacement cache.
//!
//! Blocks used once and blocks used again are kept apart (their T1 and T2), each with ghosts of
//! what it evicted (B1 and B2). A reference to a ghost shifts room toward the list that lost it.

use super::{Directory, List, NodeId, Rule};
use crate::error::Result;
use crate::extent::BlockId;
use crate::shm::{Arena, Table};

pub struct Arc {
    /// How long `Recent` should be: their `p`.
    target: Table<f64>,
}

impl Arc {
    pub fn new(arena: &mut Arena) -> Result<Arc> {
        Ok(Arc { target: arena.table(1)? })
    }

    fn choose(&self, directory: &Directory, tie_goes_to_recent: bool) -> Option<NodeId> {
        let recent = directory.len(List::Recent) as f64;
        let too_long = recent > self.target[0] || tie_goes_to_recent && recent == self.target[0];
        let order =
            if too_long { [List::Recent, List::Frequent] } else { [List::Frequent, List::Recent] };
        order.into_iter().find_map(|list| directory.oldest(list))
    }

    /// Turns a cached block into a ghost.
    fn demote(&self, directory: &mut Directory, tie_goes_to_recent: bool) -> Option<BlockId> {
        let node = self.choose(directory, tie_goes_to_recent)?;
        let was_recent = directory.list_of(node) == List::Recent;
        directory.renew(node, if was_recent { List::RecentGhosts } else { List::FrequentGhosts });
        Some(directory.block(node))
    }

    fn revive(&mut self, directory: &mut Directory, node: NodeId, ghosts: List) -> Option<BlockId> {
        let (recent, frequent) =
            (directory.len(List::RecentGhosts) as f64, directory.len(List::FrequentGhosts) as f64);
        let shift = if ghosts == List::RecentGhosts {
            (frequent / recent).max(1.0)
        } else {
            -(recent / frequent).max(1.0)
        };
        self.target[0] = (self.target[0] + shift).clamp(0.0, directory.capacity() as f64);
        let evicted = directory
            .is_full()
            .then(|| self.demote(directory, ghosts == List::FrequentGhosts))
            .flatten();
        directory.renew(node, List::Frequent);
        evicted
    }
}

impl Rule for Arc {
    fn hit(&mut self, directory: &mut Directory, node: NodeId) {
        directory.renew(node, List::Frequent);
    }

    fn miss(&mut self, directory: &mut Directory, block: BlockId) -> Option<BlockId> {
        if let Some((node, ghosts)) = directory.find(block) {
            return self.revive(directory, node, ghosts);
        }
        let once = directory.len(List::Recent) + directory.len(List::RecentGhosts);
        let again = directory.len(List::Frequent) + directory.len(List::FrequentGhosts);
        let capacity = directory.capacity();
        let mut delete_oldest = |list| directory.oldest(list).map(|node| directory.delete(node));
        let mut evicted = None;
        if once >= capacity {
            if delete_oldest(List::RecentGhosts).is_none() {
                evicted = delete_oldest(List::Recent);
            }
        } else if once + again >= 2 * capacity {
            delete_oldest(List::FrequentGhosts);
        }
        if directory.is_full() {
            evicted = self.demote(directory, false);
        }
        directory.add(block, List::Recent);
        evicted
    }

    fn victim(&self, directory: &Directory) -> Option<NodeId> {
        self.choose(directory, false)
    }

    fn evict(&mut self, directory: &mut Directory) -> Option<BlockId> {
        self.demote(directory, false)
    }
}
