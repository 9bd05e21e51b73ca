//! One trace against a grid of policies and sizes: which sizes to try, and their hit rates.

use serde::Serialize;
use slacache::error::{Error, Kind, Result};
use slacache::extent::{BlockSize, Extent, Operation};
use slacache::settings::{Policy, Settings, Value};

use super::caches::{Caches, Model};
use super::stream::{self, MOST_VISITS, Step, TooLarge, View};
use crate::output::progress_bar;
use crate::trace::{Open, Trace};

/// Up to this many references, no cache is sampled.
const FEW_REFERENCES: u64 = 2 << 20;
/// The most blocks in all of one view's caches, at some 100 bytes of tables each.
const MOST_BLOCKS: u64 = 1 << 25;
/// The default sizes halve this often, from the one that holds everything.
const HALVINGS: u32 = 6;

pub struct Study {
    pub policies: Vec<Policy>,
    /// Values of `memory`, ascending.
    pub memories: Vec<u64>,
    pub block: BlockSize,
    pub stripe: u64,
    pub protects_loops: bool,
    pub exact: bool,
}

/// The share of the bytes read that were cached, under one policy at one size.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Point {
    #[serde(serialize_with = "by_name")]
    pub policy: Policy,
    /// For each rank.
    pub memory: u64,
    pub aware: f64,
    pub oblivious: f64,
    /// Whether the figures are estimates from a sample of the blocks.
    pub sampled: bool,
}

fn by_name<S: serde::Serializer>(policy: &Policy, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&policy.show())
}

/// The size of an open's work, estimated without walking its requests.
#[derive(Default)]
struct Demand {
    read_bytes: f64,
    /// Pieces and blocks, read or written.
    visits: u64,
    /// From the first block read to the last.
    span: u64,
    /// Roughly the most bytes that a cache could hold of what is read.
    footprint: u64,
}

impl Demand {
    fn of(open: &Open, block: BlockSize) -> Demand {
        let (mut demand, mut start, mut end) = (Demand::default(), Extent::LIMIT, 0);
        for request in stream::relevant_calls(open).flatten() {
            let (len, reach) = (request.file.len(), request.file.reach());
            let visits = len.div_ceil(request.file.mean_piece().min(block.bytes()));
            demand.visits = demand.visits.saturating_add(visits);
            if request.actor.operation() == Operation::Read {
                demand.read_bytes += len as f64;
                let touched =
                    visits.saturating_mul(block.bytes()).min(reach.len).max(block.bytes());
                demand.footprint = demand.footprint.saturating_add(touched);
                (start, end) = (start.min(reach.offset), end.max(reach.end()));
            }
        }
        let first = block.extent(block.of(start)).offset;
        demand.span = end.next_multiple_of(block.bytes()).saturating_sub(first);
        demand.footprint = demand.footprint.min(demand.span);
        demand
    }
}

/// Values of `memory` up to one that holds all that is read, and the one in `settings`. With
/// `fine`, there is one between each two powers of two.
pub fn default_memories(trace: &Trace, settings: &Settings, fine: bool) -> Vec<u64> {
    let block = settings.block_size;
    let share = |open: &Open| Demand::of(open, block).footprint.div_ceil(open.ranks.into());
    let enough = trace.opens.iter().map(share).fold(block.bytes(), u64::max);
    let top = enough.min(1 << 50).next_power_of_two();
    let mut memories: Vec<u64> = (0..=HALVINGS).map(|halvings| top >> halvings).collect();
    memories.extend((0..HALVINGS).filter(|_| fine).map(|halvings| (top >> halvings) / 4 * 3));
    memories.retain(|&memory| memory >= block.bytes());
    memories.push(settings.memory.0);
    memories.sort_unstable();
    memories.dedup();
    memories
}

impl Study {
    /// Every policy, as a job with `settings` would run it.
    pub fn new(settings: &Settings, memories: Vec<u64>) -> Study {
        Study {
            policies: Policy::ALL.to_vec(),
            memories,
            block: settings.block_size,
            stripe: settings.home_striping().stripe,
            protects_loops: true,
            exact: false,
        }
    }

    fn grid(&self) -> impl Iterator<Item = (u64, Policy)> {
        let row = |&memory| self.policies.iter().map(move |&policy| (memory, policy));
        self.memories.iter().flat_map(row)
    }

    fn models(&self, open: &Open, demand: &Demand) -> Result<Vec<Model>> {
        let may_sample = !self.exact && demand.visits > FEW_REFERENCES;
        // More room changes nothing. The factor leaves a sample room to be larger than its share.
        let ample = 2 * (demand.span / self.block.bytes());
        let blocks = |memory: u64| {
            (memory.saturating_mul(open.ranks.into()) / self.block.bytes()).min(ample)
        };
        let models = |may_sample| -> Vec<Model> {
            let model = |(memory, policy)| match may_sample {
                true => Model::sampled(policy, blocks(memory), demand.visits),
                false => Model::exact(policy, blocks(memory)),
            };
            self.grid().map(model).collect()
        };
        let fit = |models: &Vec<Model>| {
            models.iter().map(|model| u128::from(model.blocks)).sum::<u128>() <= MOST_BLOCKS.into()
        };
        [may_sample, !self.exact].into_iter().map(models).find(fit).ok_or_else(|| {
            let message = format!(
                "the caches to simulate hold more than {MOST_BLOCKS} blocks, the limit; ask for \
                 fewer sizes or policies, or leave out --exact"
            );
            Error::new(Kind::BadSetting, message)
        })
    }

    /// The points by size, and within a size by policy. Empty if the trace reads nothing.
    pub fn run(&self, trace: &Trace) -> Result<Vec<Point>> {
        let too_large = |TooLarge| {
            let message = format!(
                "the trace touches more than {MOST_VISITS} blocks and pieces, the most that can \
                 be simulated; try a larger block size, or a shorter trace"
            );
            Error::new(Kind::Io, message)
        };
        let demands: Vec<_> = trace.opens.iter().map(|open| Demand::of(open, self.block)).collect();
        let read_bytes: f64 = demands.iter().map(|demand| demand.read_bytes).sum();
        if demands.iter().fold(0, |sum, demand| demand.visits.saturating_add(sum)) > MOST_VISITS {
            return Err(too_large(TooLarge));
        }
        let point =
            |(memory, policy)| Point { policy, memory, aware: 1.0, oblivious: 1.0, sampled: false };
        let mut points: Vec<Point> = self.grid().filter(|_| read_bytes > 0.0).map(point).collect();
        let bar = progress_bar("simulating", (2.0 * read_bytes) as u64);
        for (open, demand) in trace.opens.iter().zip(&demands).filter(|(_, of)| of.visits > 0) {
            let models = self.models(open, demand)?;
            for view in [View::Aware { protects_loops: self.protects_loops }, View::Oblivious] {
                let mut caches = Caches::new(&models)?;
                let mut sink = |steps: &mut Vec<Step>| {
                    bar.inc(steps.iter().map(Step::bytes).sum());
                    caches.run(steps);
                };
                stream::replay(open, view, self.block, self.stripe, &mut sink)
                    .map_err(too_large)?;
                for ((point, missed), model) in points.iter_mut().zip(caches.missed()).zip(&models)
                {
                    point.sampled |= model.halvings > 0;
                    let rate = if view == View::Oblivious {
                        &mut point.oblivious
                    } else {
                        &mut point.aware
                    };
                    *rate = (*rate - missed / read_bytes).max(0.0);
                }
            }
        }
        bar.finish_and_clear();
        Ok(points)
    }
}
