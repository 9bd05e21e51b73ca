//! The sums over a trace that the page shows and the advice rests on. Pure.

use hashbrown::HashMap;
use slacache::extent::Operation;
use slacache::stats::Tier;

use crate::trace::Trace;

/// Below this size, a disk spends longer finding a transfer than making it.
pub const SMALL_TRANSFER: u64 = 64 << 10;
/// The smallest `block_size`.
pub const SMALL_READ: u64 = 4 << 10;

/// Bytes, by [`Operation`].
pub type Traffic = [u64; 2];

/// How many things have each size. Class `n` goes from `2^n` up to the next.
#[derive(Clone)]
pub struct Sizes(pub [u64; 64]);

impl Default for Sizes {
    fn default() -> Sizes {
        Sizes([0; 64])
    }
}

impl Sizes {
    fn count(&mut self, size: u64, times: u64) {
        add(&mut self.0[size.ilog2() as usize], times);
    }

    pub fn total(&self) -> u64 {
        self.0.iter().copied().fold(0, u64::saturating_add)
    }
}

#[derive(Clone, Default)]
pub struct Facts {
    pub nodes: usize,
    pub requested: Traffic,
    pub home: Traffic,
    pub flash: Traffic,
    pub request_sizes: Sizes,
    /// The unbroken stretches of requests, each request's at their mean size.
    pub piece_sizes: Sizes,
    pub transfer_sizes: Sizes,
    pub collective_requests: u64,
    pub independent_writes: u64,
    pub reads: u64,
    /// Of at most [`SMALL_READ`] bytes.
    pub small_reads: u64,
    pub home_transfers: u64,
    /// Those under [`SMALL_TRANSFER`] that do not continue their process's last.
    pub scattered_transfers: u64,
    /// By [`Step`](slacache::stats::Step): how often it was taken, and on how many bytes.
    pub segments: [(u64, u64); 3],
}

fn add(sum: &mut u64, amount: u64) {
    *sum = sum.saturating_add(amount);
}

impl Facts {
    pub fn of(trace: &Trace) -> Facts {
        let mut facts = Facts { nodes: trace.nodes, ..Facts::default() };
        for request in trace.requests() {
            let (operation, len) = (request.actor.operation(), request.file.len());
            let (piece, reads) = (request.file.mean_piece().min(len), operation == Operation::Read);
            add(&mut facts.requested[operation as usize], len);
            facts.request_sizes.count(len, 1);
            facts.piece_sizes.count(piece, len / piece);
            facts.collective_requests += u64::from(request.call != 0);
            facts.independent_writes += u64::from(!reads && request.call == 0);
            facts.reads += u64::from(reads);
            facts.small_reads += u64::from(reads && len <= SMALL_READ);
        }
        let mut ends = HashMap::new();
        for transfer in trace.transfers() {
            let (operation, extent) = (transfer.actor.operation(), transfer.extent);
            let tier = if transfer.tier == Tier::Home { &mut facts.home } else { &mut facts.flash };
            add(&mut tier[operation as usize], extent.len);
            facts.transfer_sizes.count(extent.len, 1);
            if transfer.tier == Tier::Home {
                let jumps = ends.insert(transfer.actor.rank(), extent.end()) != Some(extent.offset);
                facts.home_transfers += 1;
                facts.scattered_transfers += u64::from(jumps && extent.len < SMALL_TRANSFER);
            }
        }
        for (step, extent) in trace.opens.iter().flat_map(|open| &open.segments) {
            let (count, bytes) = &mut facts.segments[*step as usize];
            *count += 1;
            add(bytes, extent.len);
        }
        facts
    }
}
