//! Reads through the cache: alone, with a node's ranks, or for other nodes.

use std::sync::atomic::Ordering::SeqCst;

use super::Cache;
use super::lease::Lease;
use super::trial::{Phase, Trial};
use crate::clock::Moment;
use crate::cluster::{Reader, Reading};
use crate::comm::Team;
use crate::error::Result;
use crate::extent::{BlockId, Extent, Operation};
use crate::request::{Request, Strided, Walk};
use crate::span::{Piece, copy_all, stream_all, total_bytes};
use crate::stage::{LARGE_READ, Pipeline, Readers};
use crate::twophase::{Rounds, Survey};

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
    /// How much of the file a round of a collective read should take. Once all of it is cached,
    /// rounds would only cost barriers. A slow home idles between two, so one node takes as much as
    /// ROMIO would.
    pub fn window(&self) -> u64 {
        let (usual, Pipeline { budget, store, .. }) =
            (self.pipeline.window(Operation::Read), &*self.pipeline);
        let cached = self.signals.blocks.load(SeqCst) as u64 * budget.block.bytes();
        let most = budget.memory / 2;
        if (1..=cached.min(most)).contains(&self.known_size()) {
            return usual.max(most);
        }
        let is_slow = self.cluster.is_alone() && !store.home.meters.read.is_fast();
        if is_slow { usual.max(most.min(budget.collective_buffer)) } else { usual }
    }

    fn blocks_before(&self, walk: &Walk<'_>, limit: u64) -> Vec<BlockId> {
        let mut blocks = Vec::new();
        walk.file().blocks_before(limit, self.pipeline.budget.block, &mut blocks);
        blocks
    }

    fn deliver(&self, lease: &mut Lease<'_>, walk: &mut Walk<'_>, limit: u64) -> Result<()> {
        lease.complete();
        let copier = if walk.total_bytes() < BEYOND_CPU_CACHE { copy_all } else { stream_all };
        let mut batch = Vec::new();
        while walk.refill(&mut batch, limit, self.pipeline.budget.block) {
            lease.copy(&batch, copier)?;
        }
        Ok(())
    }

    /// Whether independent reads like `request` are on trial. Small ones always gain, and so do a
    /// loop's, and those from a home that the user calls slow.
    fn is_on_trial(&self, request: &Strided) -> bool {
        request.mean_piece().min(request.len()) >= LARGE_READ
            && self.protected_since() == Moment::NEVER
            && !self.is_told_to_lift()
            && !self.pipeline.store.home.meters.read.is_declared_slow()
    }

    /// How far the cache has proved itself for independent reads like `request`.
    pub fn phase_of(&self, request: &Strided) -> Phase {
        if self.is_on_trial(request) { self.trial.lock()[0].phase() } else { Phase::Proved }
    }

    /// An independent read, by one of `ranks`.
    pub fn read(&self, request: &Request<'_>, ranks: Readers) -> Result<()> {
        let (budget, mut walk) = (self.pipeline.budget, request.walk());
        let on_trial = self.is_on_trial(&request.file);
        while let Some(offset) = walk.next_offset() {
            let limit = budget
                .block
                .extent(budget.block.of(offset + budget.window(Operation::Read)))
                .offset;
            let through_cache = |walk: &mut Walk<'_>| {
                let mut lease = self.lease(&self.blocks_before(walk, limit), true, ranks);
                lease.on_trial = on_trial;
                self.deliver(&mut lease, walk, limit)
            };
            if !on_trial {
                through_cache(&mut walk)?;
                continue;
            }
            let phase = self.with_trial(|trial, now| {
                trial.describe_job(self.cluster.partition.nodes(), self.known_size());
                trial.begin_read(now);
                trial.phase()
            });
            let is_here = || self.state.lock().frame_of(budget.block.of(offset)).is_some();
            let before = walk.bytes_left();
            let outcome = match matches!(phase, Phase::Baseline | Phase::Direct) && !is_here() {
                true => self.read_around(&mut walk, limit, ranks, phase),
                false => through_cache(&mut walk),
            };
            self.with_trial(|trial, now| trial.end_read(now, before - walk.bytes_left()));
            outcome?;
        }
        Ok(())
    }

    pub(super) fn with_trial<T>(&self, change: impl FnOnce(&mut Trial, Moment) -> T) -> T {
        change(&mut self.trial.lock()[0], Moment::now())
    }

    /// Runs a rank's own `read` of `bytes` from below the cache, and tells the trial what it cost.
    pub(super) fn timed_miss<T>(&self, bytes: u64, read: impl FnOnce() -> T) -> T {
        let (start, outcome) = (self.with_trial(Trial::advance), read());
        let is_crowded = || !crate::load::has_spare_processor();
        self.with_trial(|trial, now| trial.missed(now, start, bytes, is_crowded));
        outcome
    }

    /// Reads a batch of the walk's pieces before `limit` straight into the program's memory.
    fn read_around(
        &self,
        walk: &mut Walk<'_>,
        limit: u64,
        ranks: Readers,
        phase: Phase,
    ) -> Result<()> {
        let mut pieces = Vec::new();
        walk.refill_whole(&mut pieces, limit);
        let (stats, bytes) = (&self.pipeline.store.stats, total_bytes(&pieces));
        stats.bypassed.add(bytes);
        if phase == Phase::Direct {
            stats.cache_declined.add(bytes);
        }
        let local = |own: &[Piece<'_>]| self.pipeline.read(own, ranks);
        self.timed_miss(bytes, || self.cluster.read(&pieces, Reading::default(), local)).map(drop)
    }

    /// This node's part in another's collective read.
    pub fn read_for_others(&self, pieces: &[Piece<'_>]) -> Result<()> {
        let aggregators = Readers::Processes(self.cluster.partition.aggregators());
        let mut owner = Aggregator { cache: self, keep: true, aggregators, lease: None };
        owner.prepare(&Vec::from_iter(pieces.iter().map(|piece| piece.extent())));
        owner.read(pieces)
    }

    /// A collective read. Each node loads its own domains, and fetches the rest from the others.
    pub fn read_all(
        &self,
        team: &Team,
        rounds: &Rounds,
        survey: Survey,
        mut walk: Walk<'_>,
        sharing: Sharing,
    ) -> Result<()> {
        let (cluster, block) = (&self.cluster, self.pipeline.budget.block);
        let aggregators = Readers::Processes(cluster.partition.aggregators());
        if !cluster.is_coherent() {
            self.invalidate([Extent::ALL]);
        }
        if cluster.needs_exchange(Operation::Read, survey.piece, survey.all_cache) {
            let mut own = Aggregator { cache: self, keep: sharing.keep, aggregators, lease: None };
            return cluster.read_by_exchange(team, walk, &mut own);
        }
        let mut outcome = Ok(());
        rounds.run(team, &cluster.partition, survey, |window| {
            let (mut own, round) =
                (self.blocks_before(&walk, window.end()), window.intersect(survey.reach));
            let foreign = cluster.take_foreign(&mut own);
            if team.node.is_leader() && survey.dense {
                // One long read now, in place of one with gaps for each node that asks.
                own.extend(
                    cluster.wanted_by_others(round).into_iter().flat_map(|it| block.covering(it)),
                );
                own.sort_unstable();
                own.dedup();
            }
            let (frames, used) = (&self.pipeline.frames, self.pipeline.frames.high_water());
            let mut lease = self.lease(&own, sharing.keep, aggregators);
            if team.node.is_leader() {
                self.state.lock().start_round(block.of(window.offset));
            }
            team.node_barrier();
            let wanted = Extent::between(window.offset, round.end());
            if cluster.is_alone() {
                // The next round is likely to take as many fresh frames, unless the file has no more.
                let (now_used, all) = (frames.high_water(), block.count(self.known_size()));
                lease.prepares = (now_used - used).min(all.saturating_sub(now_used));
            }
            if !cluster.is_alone() {
                if team.node.is_leader() && !self.pipeline.store.home.meters.read.is_fast() {
                    self.share_stretch(round, Moment::now());
                    self.queue_round(BlockId(block.of(wanted.end() - 1).0 + 1));
                }
                // A request that came before the round is queued would be read by itself.
                team.barrier();
                cluster.expect_requests();
            }
            if team.node.is_leader() || !sharing.leader_only {
                self.load_round(wanted, aggregators);
            }
            if sharing.leader_only {
                team.node_barrier();
            }
            if !foreign.is_empty() {
                lease.aggregate();
                // Whole blocks are worth their extra bytes only if the program comes back to them.
                if self.protected_since() != Moment::NEVER {
                    lease.add(&foreign, true);
                }
            }
            // A rank that fails stays in the rounds, with nothing more to ask for.
            if let Err(error) = self.deliver(&mut lease, &mut walk, window.end()) {
                outcome = Err(error);
                walk.abandon();
            }
            if !cluster.is_alone() {
                // Read-ahead would take the blocks' frames before the other nodes have had them.
                team.barrier();
            }
            walk.next_offset()
        });
        outcome
    }
}

/// Reads a node's own domains for other ranks of the job.
struct Aggregator<'c> {
    cache: &'c Cache,
    keep: bool,
    aggregators: Readers,
    lease: Option<Lease<'c>>,
}

impl Reader for Aggregator<'_> {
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
