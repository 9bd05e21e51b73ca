//! Gives the domains of adopted data to the nodes whose flash holds it.

use std::ops::Range;

use rangemap::RangeMap;

use super::Cluster;
use super::partition::DomainId;
use crate::comm::{Comm, NodeId, Reduction};
use crate::extent::Extent;

pub type Owners = RangeMap<DomainId, NodeId>;

/// Grants each node all of its `claims` or none, and also returns those that get none. Two nodes
/// claim one domain only if the open that wrote the data had smaller domains.
fn grant(claims: &[Vec<Range<DomainId>>]) -> (Owners, Vec<NodeId>) {
    let (mut owners, mut refused) = (Owners::new(), Vec::new());
    for (node, claims) in claims.iter().enumerate() {
        match claims.iter().any(|claim| owners.overlaps(claim)) {
            true => refused.push(node),
            false => owners.extend(claims.iter().map(|claim| (claim.clone(), node))),
        }
    }
    (owners, refused)
}

impl Cluster {
    /// Collective among the `leaders`. This node holds the sorted `extents`. Also returns whether
    /// it owns them. If not, it must send them home before any rank uses the file.
    pub fn share_owners(&self, leaders: &dyn Comm, extents: &[Extent]) -> (Owners, bool) {
        let domains = self.partition.covering(extents);
        let runs = domains.chunk_by(|a, b| a + 1 == *b);
        let mut own: Vec<u64> = runs.flat_map(|run| [run[0], run[0] + run.len() as u64]).collect();
        let mut most = [own.len().max(2) as u64];
        leaders.all_reduce(&mut most, Reduction::Max);
        own.resize(most[0] as usize, 0);
        let ranges = |words: &[u64]| {
            words.chunks(2).map(|pair| pair[0]..pair[1]).filter(|it| !it.is_empty()).collect()
        };
        let claims: Vec<_> = leaders.all_gather(&own).chunks(own.len()).map(ranges).collect();
        let (owners, refused) = grant(&claims);
        (owners, !refused.contains(&self.node))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn node_that_shares_a_domain_with_an_earlier_one_gets_none_of_its_own() {
        let (owners, refused) = grant(&[vec![0..2, 8..9], vec![1..3, 5..6], vec![2..4, 9..10]]);
        let found: Vec<_> = (0..10).map(|domain| owners.get(&domain).copied()).collect();
        let [a, c, n] = [Some(0), Some(2), None];
        assert_eq!((found, refused), (vec![a, a, c, c, n, n, n, n, a, c], vec![1]));
    }
}
