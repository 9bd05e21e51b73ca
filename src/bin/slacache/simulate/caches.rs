//! Runs the driver's replacement code over a stream of references, for many caches at once.
//!
//! A large cache may be modelled by a small one that sees only the blocks whose hash ends in
//! some zeros. With one block in `n` and one `n`th of the room, it misses one `n`th as much.

use slacache::cache::policy::{Outcome, Replacement};
use slacache::error::Result;
use slacache::extent::BlockId;
use slacache::settings::Policy;
use slacache::shm::Arena;
use xxhash_rust::xxh3::xxh3_64;

use super::stream::Step;

/// The most blocks in a sampled cache. Its tables then fit a processor's own cache.
const MINIATURE: u64 = 8192;
/// A cache is sampled further to keep its references under this, down to [`TINIEST`] blocks.
const MOST_REFERENCES: u64 = 1 << 24;
const TINIEST: u64 = 256;

/// A cache to simulate.
#[derive(Clone, Copy)]
pub struct Model {
    pub policy: Policy,
    /// After sampling.
    pub blocks: u64,
    /// It sees one block in `2^halvings`.
    pub halvings: u32,
}

impl Model {
    pub fn exact(policy: Policy, blocks: u64) -> Model {
        Model { policy, blocks, halvings: 0 }
    }

    /// For a trace of about this many `references`.
    pub fn sampled(policy: Policy, blocks: u64, references: u64) -> Model {
        let for_speed = references.div_ceil(MOST_REFERENCES).min(blocks / (2 * TINIEST));
        let one_in = blocks.div_ceil(MINIATURE).max(for_speed).next_power_of_two();
        Model { policy, blocks: blocks.div_ceil(one_in), halvings: one_in.ilog2() }
    }
}

struct Cache {
    replacement: Replacement,
    halvings: u32,
    missed: u64,
}

pub struct Caches(Vec<Cache>);

fn is_sampled(block: BlockId, halvings: u32) -> bool {
    xxh3_64(&block.0.to_le_bytes()).trailing_zeros() >= halvings
}

impl Caches {
    /// `models` must go from the smallest cache to the largest.
    pub fn new(models: &[Model]) -> Result<Caches> {
        let mut arena = Arena::create()?;
        let cache = |&Model { policy, blocks, halvings }: &Model| {
            let replacement = Replacement::new(&mut arena, policy, blocks as usize)?;
            Ok(Cache { replacement, halvings, missed: 0 })
        };
        models.iter().map(cache).collect::<Result<_>>().map(Caches)
    }

    /// Thins `steps` as it goes: each cache's sample is part of the one before.
    pub fn run(&mut self, steps: &mut Vec<Step>) {
        let mut halvings = 0;
        for cache in &mut self.0 {
            if cache.halvings > halvings {
                halvings = cache.halvings;
                steps.retain(|&(Step::Read { block, .. } | Step::Write { block })| {
                    is_sampled(block, halvings)
                });
            }
            for &step in &*steps {
                match step {
                    Step::Read { block, bytes, now, protected_since } => {
                        let outcome = cache.replacement.reference(block, now, protected_since);
                        cache.missed += if outcome == Outcome::Hit { 0 } else { bytes };
                    }
                    Step::Write { block } => cache.replacement.remove(block),
                }
            }
        }
    }

    /// The bytes that each cache missed. Scaling up the misses, and not the sample's own rate,
    /// keeps a few hot blocks from swaying the result by being in or out of the sample.
    pub fn missed(&self) -> impl Iterator<Item = f64> {
        self.0.iter().map(|cache| cache.missed as f64 * f64::from(cache.halvings).exp2())
    }
}
