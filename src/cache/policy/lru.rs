//! Least recently used.

use super::{Directory, List, NodeId, Rule};

pub struct Lru;

impl Rule for Lru {
    fn hit(&mut self, directory: &mut Directory, node: NodeId) {
        directory.renew(node, List::Recent);
    }
}
