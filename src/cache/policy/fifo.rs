//! First in, first out: a hit changes nothing.

use super::{Directory, NodeId, Rule};

pub struct Fifo;

impl Rule for Fifo {
    fn hit(&mut self, _: &mut Directory, _: NodeId) {}
}
