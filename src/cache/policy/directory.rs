//! The lists of blocks that policies keep, linked by index so that they can be shared.

use bytemuck::{Pod, Zeroable};

use crate::clock::Moment;
use crate::error::Result;
use crate::extent::BlockId;
use crate::shm::{Arena, BlockIndex, Table};

/// Never zero, which stands for "none".
pub type NodeId = usize;

/// Only ARC uses more than the first. Ghosts are remembered, but not cached.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum List {
    Recent,
    Frequent,
    RecentGhosts,
    FrequentGhosts,
    Free,
}

const LISTS: [List; 5] =
    [List::Recent, List::Frequent, List::RecentGhosts, List::FrequentGhosts, List::Free];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Node {
    older: u32,
    newer: u32,
    list: u64,
    used: Moment,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Ends {
    oldest: u32,
    newest: u32,
    len: u32,
}

pub struct Directory {
    capacity: usize,
    index: BlockIndex,
    nodes: Table<Node>,
    lists: Table<Ends>,
}

fn some(node: u32) -> Option<NodeId> {
    (node != 0).then_some(node as NodeId)
}

impl Directory {
    /// As many ghosts as cached blocks, and the unused node zero.
    pub fn nodes_for(capacity: usize) -> usize {
        2 * capacity + 2
    }

    pub fn new(arena: &mut Arena, capacity: usize) -> Result<Directory> {
        let nodes = Directory::nodes_for(capacity);
        Ok(Directory {
            capacity,
            index: BlockIndex::new(arena, nodes)?,
            nodes: arena.table(nodes)?,
            lists: arena.table(LISTS.len())?,
        })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn len(&self, list: List) -> usize {
        self.lists[list as usize].len as usize
    }

    pub fn cached_count(&self) -> usize {
        self.len(List::Recent) + self.len(List::Frequent)
    }

    pub fn is_full(&self) -> bool {
        self.cached_count() >= self.capacity
    }

    pub fn find(&self, block: BlockId) -> Option<(NodeId, List)> {
        self.index.get(block).map(|node| (node, self.list_of(node)))
    }

    pub fn cached(&self, block: BlockId) -> Option<NodeId> {
        self.find(block)
            .filter(|(_, list)| matches!(list, List::Recent | List::Frequent))
            .map(|(node, _)| node)
    }

    pub fn block(&self, node: NodeId) -> BlockId {
        self.index.block(node)
    }

    pub fn list_of(&self, node: NodeId) -> List {
        LISTS[self.nodes[node].list as usize]
    }

    pub fn oldest(&self, list: List) -> Option<NodeId> {
        some(self.lists[list as usize].oldest)
    }

    /// The node before `node` in its list.
    pub fn older(&self, node: NodeId) -> Option<NodeId> {
        some(self.nodes[node].older)
    }

    pub fn used(&self, node: NodeId) -> Moment {
        self.nodes[node].used
    }

    pub fn set_used(&mut self, node: NodeId, time: Moment) {
        self.nodes[node].used = time;
    }

    /// Makes `older` and `newer` neighbours in `list`. Zero is either end.
    fn join(&mut self, list: List, older: u32, newer: u32) {
        let ends = &mut self.lists[list as usize];
        *some(older).map_or(&mut ends.oldest, |older| &mut self.nodes[older].newer) = newer;
        *some(newer).map_or(&mut ends.newest, |newer| &mut self.nodes[newer].older) = older;
    }

    fn unlink(&mut self, node: NodeId) {
        let (Node { older, newer, .. }, list) = (self.nodes[node], self.list_of(node));
        self.join(list, older, newer);
        self.lists[list as usize].len -= 1;
    }

    fn link(&mut self, node: NodeId, list: List, older: u32) {
        let newer =
            some(older).map_or(self.lists[list as usize].oldest, |older| self.nodes[older].newer);
        self.join(list, older, node as u32);
        self.join(list, node as u32, newer);
        self.nodes[node].list = list as u64;
        self.lists[list as usize].len += 1;
    }

    /// Makes `node` the newest of `list`.
    pub fn renew(&mut self, node: NodeId, list: List) {
        self.unlink(node);
        self.link(node, list, self.lists[list as usize].newest);
    }

    /// Moves `node` to just after `older` in its list, or to the head.
    pub fn move_after(&mut self, node: NodeId, older: Option<NodeId>) {
        self.unlink(node);
        self.link(node, self.list_of(node), older.unwrap_or(0) as u32);
    }

    /// Adds `block` as the newest of `list`.
    pub fn add(&mut self, block: BlockId, list: List) -> NodeId {
        let node = match self.oldest(List::Free) {
            Some(node) => {
                self.unlink(node);
                node
            }
            None => 1 + LISTS.iter().map(|&list| self.len(list)).sum::<usize>(),
        };
        self.link(node, list, self.lists[list as usize].newest);
        self.index.insert(block, node);
        node
    }

    pub fn delete(&mut self, node: NodeId) -> BlockId {
        self.index.remove(node);
        self.renew(node, List::Free);
        self.block(node)
    }
}
