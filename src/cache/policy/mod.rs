//! Replacement: which blocks the cache keeps. It holds no data and does no I/O, so a simulator
//! can run the very code that a job does. Every step takes constant time.

mod arc;
mod directory;
mod fifo;
mod lfu;
mod lru;

use directory::NodeId;
pub(super) use directory::{Directory, List};

use crate::clock::Moment;
use crate::error::Result;
use crate::extent::BlockId;
use crate::settings::Policy;
use crate::shm::Arena;

/// One policy. The defaults keep a single list, and evict from its head.
trait Rule: Send {
    /// A cached block is referenced again.
    fn hit(&mut self, directory: &mut Directory, node: NodeId);

    /// Lists an uncached block, and returns the one that made room for it.
    fn miss(&mut self, directory: &mut Directory, block: BlockId) -> Option<BlockId> {
        let evicted = directory.is_full().then(|| self.evict(directory)).flatten();
        directory.add(block, List::Recent);
        evicted
    }

    /// The cached block that would go next.
    fn victim(&self, directory: &Directory) -> Option<NodeId> {
        directory.oldest(List::Recent)
    }

    fn evict(&mut self, directory: &mut Directory) -> Option<BlockId> {
        self.victim(directory).map(|node| self.remove(directory, node))
    }

    fn remove(&mut self, directory: &mut Directory, node: NodeId) -> BlockId {
        directory.delete(node)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    Admitted {
        evicted: Option<BlockId>,
    },
    /// A miss that is not worth a place.
    Refused,
}

pub struct Replacement {
    directory: Directory,
    rule: Box<dyn Rule>,
}

impl Replacement {
    pub fn new(arena: &mut Arena, policy: Policy, capacity: usize) -> Result<Replacement> {
        let rule: Box<dyn Rule> = match policy {
            Policy::Lru => Box::new(lru::Lru),
            Policy::Fifo => Box::new(fifo::Fifo),
            Policy::Lfu => Box::new(lfu::Lfu::new(arena, capacity)?),
            Policy::Arc => Box::new(arc::Arc::new(arena)?),
        };
        Ok(Replacement { directory: Directory::new(arena, capacity)?, rule })
    }

    /// One rank's reference to `block`, at its own time `now`.
    ///
    /// No block used since `protected_since` is evicted. While a loop larger than the cache
    /// runs, that keeps a stable part of it, where plain LRU would keep what is needed last.
    pub fn reference(&mut self, block: BlockId, now: Moment, protected_since: Moment) -> Outcome {
        let directory = &mut self.directory;
        if let Some(node) = directory.cached(block) {
            directory.set_used(node, now);
            self.rule.hit(directory, node);
            return Outcome::Hit;
        }
        if directory.is_full()
            && self
                .rule
                .victim(directory)
                .is_none_or(|node| directory.used(node) >= protected_since)
        {
            return Outcome::Refused;
        }
        let evicted = self.rule.miss(directory, block);
        directory.set_used(directory.cached(block).expect("a miss lists the block"), now);
        Outcome::Admitted { evicted }
    }

    /// Forgets a block whose content has changed.
    pub fn remove(&mut self, block: BlockId) {
        if let Some(node) = self.directory.cached(block) {
            self.rule.remove(&mut self.directory, node);
        }
    }

    /// Gives up the least valuable block.
    pub fn evict(&mut self) -> Option<BlockId> {
        self.rule.evict(&mut self.directory)
    }

    pub fn cached(&self) -> usize {
        self.directory.cached_count()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn hits(policy: Policy, capacity: usize, blocks: &[u64]) -> Vec<bool> {
        let mut replacement =
            Replacement::new(&mut Arena::create().unwrap(), policy, capacity).unwrap();
        blocks
            .iter()
            .map(|&block| {
                replacement.reference(BlockId(block), Moment(0), Moment::NEVER) == Outcome::Hit
            })
            .collect()
    }

    /// Evicts the least `(count, time)`, where the policy says what a hit changes.
    fn naive(policy: Policy, capacity: usize, blocks: &[u64]) -> Vec<bool> {
        let mut cached: Vec<(u64, usize, u64)> = Vec::new();
        let step = |(time, &block): (usize, &u64)| {
            if let Some(entry) = cached.iter_mut().find(|entry| entry.2 == block) {
                entry.0 += u64::from(policy == Policy::Lfu);
                entry.1 = if policy == Policy::Fifo { entry.1 } else { time };
                return true;
            }
            cached.sort_unstable();
            cached.drain(..usize::from(cached.len() == capacity));
            cached.push((1, time, block));
            false
        };
        blocks.iter().enumerate().map(step).collect()
    }

    proptest! {
        #[test]
        fn lru_fifo_and_lfu_match_a_naive_model(capacity in 1..8usize, blocks in prop::collection::vec(0..14u64, 0..200)) {
            for policy in [Policy::Lru, Policy::Fifo, Policy::Lfu] {
                prop_assert_eq!(hits(policy, capacity, &blocks), naive(policy, capacity, &blocks), "{:?}", policy);
            }
        }

        #[test]
        fn what_a_policy_reports_is_what_it_holds(
            capacity in 0..8usize, steps in prop::collection::vec((0..8u8, 0..20u64), 0..300),
        ) {
            for &policy in Policy::ALL {
                let mut replacement = Replacement::new(&mut Arena::create().unwrap(), policy, capacity).unwrap();
                let mut held = std::collections::BTreeSet::new();
                for &(action, block) in &steps {
                    let block = BlockId(block);
                    match action {
                        0 => {
                            replacement.remove(block);
                            held.remove(&block);
                        }
                        1 => prop_assert!(replacement.evict().map_or(held.is_empty(), |gone| held.remove(&gone))),
                        _ => match replacement.reference(block, Moment(0), Moment::NEVER) {
                            Outcome::Hit => prop_assert!(held.contains(&block)),
                            Outcome::Refused => prop_assert_eq!(capacity, 0),
                            Outcome::Admitted { evicted } => {
                                prop_assert!(evicted.is_none_or(|gone| held.remove(&gone)) && held.insert(block));
                            }
                        },
                    }
                    prop_assert!(replacement.cached() == held.len() && held.len() <= capacity);
                }
            }
        }
    }

    #[test]
    fn arc_keeps_what_was_used_twice_through_a_scan() {
        let blocks: Vec<u64> = [0, 1, 0, 1].into_iter().chain(10..30).chain([0, 1]).collect();
        assert!(hits(Policy::Arc, 4, &blocks).ends_with(&[true, true]));
        assert!(hits(Policy::Lru, 4, &blocks).ends_with(&[false, false]));
    }

    #[test]
    fn protected_loop_keeps_a_stable_part_under_every_policy() {
        for &policy in Policy::ALL {
            let mut replacement =
                Replacement::new(&mut Arena::create().unwrap(), policy, 6).unwrap();
            let mut pass = |number: u64| {
                let protected = number.checked_sub(1).map_or(Moment::NEVER, Moment);
                (0..10)
                    .filter(|&block| {
                        replacement.reference(BlockId(block), Moment(number), protected)
                            == Outcome::Hit
                    })
                    .count()
            };
            assert_eq!([pass(0), pass(1), pass(2)], [0, 6, 6], "{policy:?}");
        }
    }
}
