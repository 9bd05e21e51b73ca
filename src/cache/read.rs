//! Reads through the cache: alone, with a node's ranks, or for other nodes.

use std::sync::atomic::Ordering::SeqCst;

use super::Cache;
use super::lease::Lease;
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::Walk;
use crate::span::{Piece, copy_all, stream_all};
use crate::stage::Readers;
use crate::twophase::{Reader, Survey, Team};

/// A request of this size outgrows one core's share of the CPU's cache.
const BEYOND_CPU_CACHE: u64 = 4 << 20;

/// How the ranks of a collective read share blocks.
#[derive(Clone, Copy)]
pub struct Sharing {
    /// Whether blocks stay cached after the call.
    pub keep: bool,
    /// Whether only a node's leader reads the storage.
    pub leader_only: bool,
}

impl Cache {
    /// How much of a file of `size` bytes a round of a collective read should take. Once all of
    /// it is cached, rounds have no loading to overlap and would only cost barriers.
    pub fn window(&self, size: u64) -> u64 {
        let budget = self.pipeline.budget;
        let cached = self.signals.blocks.load(SeqCst) as u64 * budget.block.bytes();
        let (usual, most) = (self.pipeline.window(Operation::Read), budget.memory / 2);
        if (1..=cached.min(most)).contains(&size) { usual.max(most) } else { usual }
    }

    fn lease_before(&self, walk: &Walk<'_>, limit: u64, keep: bool, readers: Readers) -> Lease<'_> {
        let mut blocks = Vec::new();
        walk.file().blocks_before(limit, self.pipeline.budget.block, &mut blocks);
        self.lease(&blocks, keep, readers)
    }

    fn deliver(&self, mut lease: Lease<'_>, walk: &mut Walk<'_>, limit: u64) -> Result<()> {
        lease.complete();
        let copier = if walk.total_bytes() < BEYOND_CPU_CACHE { copy_all } else { stream_all };
        let mut batch = Vec::new();
        while walk.refill(&mut batch, limit, self.pipeline.budget.block) {
            lease.copy(&batch, copier)?;
        }
        Ok(())
    }

    /// An independent read, by one of `ranks`.
    pub fn read(&self, mut walk: Walk<'_>, ranks: Readers) -> Result<()> {
        let budget = self.pipeline.budget;
        while let Some(offset) = walk.next_offset() {
            let limit = budget
                .block
                .extent(budget.block.of(offset + budget.window(Operation::Read)))
                .offset;
            self.deliver(self.lease_before(&walk, limit, true, ranks), &mut walk, limit)?;
        }
        Ok(())
    }

    /// A collective read.
    pub fn read_all(
        &self,
        team: &Team,
        survey: Survey,
        mut walk: Walk<'_>,
        sharing: Sharing,
    ) -> Result<()> {
        let aggregators = Readers::Processes(team.node.aggregators.len());
        if team.spans_nodes() {
            let mut owner = Owner { cache: self, keep: sharing.keep, aggregators, lease: None };
            return team.read_across_nodes(&self.pipeline, walk, &mut owner);
        }
        let (budget, mut outcome) = (self.pipeline.budget, Ok(()));
        team.in_rounds(survey, |window| {
            let lease = self.lease_before(&walk, window.end(), sharing.keep, aggregators);
            if team.node.is_leader() {
                self.state.lock().start_round(budget.block.of(window.offset));
            }
            team.node_barrier();
            if team.node.is_leader() || !sharing.leader_only {
                self.load_round(
                    Extent::between(window.offset, window.end().min(survey.reach.end())),
                    aggregators,
                );
            }
            if sharing.leader_only {
                team.node_barrier();
            }
            // A rank that fails stays in the rounds, with nothing more to ask for.
            if let Err(error) = self.deliver(lease, &mut walk, window.end()) {
                outcome = Err(error);
                walk.abandon();
            }
            walk.next_offset()
        });
        outcome
    }
}

/// A node's leader, reading its own domains for all ranks of the job.
struct Owner<'c> {
    cache: &'c Cache,
    keep: bool,
    aggregators: Readers,
    lease: Option<Lease<'c>>,
}

impl Reader for Owner<'_> {
    fn prepare(&mut self, extents: &[Extent]) {
        self.lease = None;
        let block = self.cache.pipeline.budget.block;
        let mut blocks: Vec<_> =
            extents.iter().flat_map(|&extent| block.covering(extent)).collect();
        // Each rank's extents are together, so this leaves one reference for each rank.
        blocks.dedup();
        self.lease.insert(self.cache.lease(&blocks, self.keep, self.aggregators)).complete();
    }

    fn read(&mut self, pieces: &[Piece<'_>]) -> Result<()> {
        let block = self.cache.pipeline.budget.block.bytes();
        let cut: Vec<_> = pieces.iter().flat_map(|piece| piece.cut(block)).collect();
        self.lease.as_ref().expect("a round is prepared before it is read").copy(&cut, copy_all)
    }
}
