//! The ranks that share memory with this one, and a fast collective among them.

use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytemuck::Zeroable;
use xxhash_rust::xxh3::xxh3_64;

use super::Comm;
use crate::error::Result;
use crate::extent::Rank;
use crate::limits::cores::Cores;
use crate::shm::{Arena, Event, Locked, Shared, Table};

/// Nodes are numbered in the order of their leaders.
pub type NodeId = usize;

/// What ranks must have in common to try sharing memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host(pub u64);

impl Host {
    /// The bits that stand for the name and the boot alone.
    const MACHINE: u64 = (1 << 40) - 1;

    pub fn name() -> String {
        rustix::system::uname().nodename().to_string_lossy().into_owned()
    }

    /// The kernel's boot id, if it tells.
    pub fn boot() -> Option<&'static str> {
        static BOOT: OnceLock<Option<String>> = OnceLock::new();
        let read = || std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        BOOT.get_or_init(read).as_deref().map(str::trim)
    }

    /// Containers with their own name or their own `/dev/shm` count as hosts of their own.
    pub fn current() -> Host {
        let boot = Host::boot().unwrap_or_default();
        let memory = std::fs::metadata("/dev/shm").map_or(0, |metadata| metadata.dev());
        let machine = xxh3_64(format!("{} {boot}", Host::name()).as_bytes());
        Host(machine ^ xxh3_64(&memory.to_ne_bytes()) & !Host::MACHINE)
    }

    /// The same for containers that differ only in their `/dev/shm`.
    pub(super) fn machine(self) -> u64 {
        self.0 & Host::MACHINE
    }
}

#[derive(Zeroable)]
struct Barrier {
    arrived: AtomicUsize,
    generation: AtomicUsize,
    opened: Event,
}

pub struct Node {
    /// This rank's place on its node. The first is the leader.
    pub place: usize,
    /// The number of ranks on this node.
    pub size: usize,
    pub number: NodeId,
    /// The ranks on the nodes before this one.
    pub ranks_before: usize,
    /// By node.
    pub leaders: Vec<Rank>,
    /// The number of nodes in the job.
    pub count: usize,
    /// The nodes that hold an aggregator, in order.
    pub aggregators: Vec<NodeId>,
    barrier: Shared<Barrier>,
    cores: Shared<[AtomicU64; Cores::WORDS]>,
    /// A value for each rank, twice over: a rank may start a gather while a slower one is still
    /// reading the one before.
    values: Locked<Table<[u64; Node::MOST_VALUES]>>,
}

impl Node {
    /// The most that a rank can pass to `gather`.
    pub const MOST_VALUES: usize = 12;

    /// `leaders` has each rank's leader.
    pub(super) fn new(
        arena: &mut Arena,
        rank: Rank,
        leaders: &[Rank],
        aggregators: &[Rank],
    ) -> Result<Node> {
        let distinct: Vec<Rank> =
            (0..leaders.len()).filter(|&rank| leaders[rank] == rank).collect();
        let node_of = |rank: Rank| distinct.partition_point(|&leader| leader < leaders[rank]);
        let neighbours_before =
            |end| leaders[..end].iter().filter(|&&l| l == leaders[rank]).count();
        let mut aggregators: Vec<usize> = aggregators.iter().copied().map(node_of).collect();
        aggregators.sort_unstable();
        aggregators.dedup();
        let size = neighbours_before(leaders.len());
        let cores: Shared<[AtomicU64; Cores::WORDS]> = arena.shared()?;
        for (all, own) in cores.iter().zip(Cores::of_rank().0) {
            all.fetch_or(own, SeqCst);
        }
        Ok(Node {
            place: neighbours_before(rank),
            size,
            number: node_of(rank),
            ranks_before: leaders.iter().filter(|&&leader| leader < leaders[rank]).count(),
            count: distinct.len(),
            leaders: distinct,
            aggregators,
            barrier: arena.shared()?,
            cores,
            values: Locked::new(arena.table(2 * size)?, arena)?,
        })
    }

    /// Those that any of its ranks may use, once all have joined it.
    pub(super) fn cores(&self) -> Cores {
        Cores(self.cores.each_ref().map(|word| word.load(SeqCst)))
    }

    pub fn is_leader(&self) -> bool {
        self.place == 0
    }

    /// Waits for the node's other ranks.
    pub fn barrier(&self, comm: &dyn Comm) {
        let Barrier { arrived, generation, opened } = &*self.barrier;
        let current = generation.load(SeqCst);
        if arrived.fetch_add(1, SeqCst) + 1 == self.size {
            arrived.store(0, SeqCst);
            generation.fetch_add(1, SeqCst);
            opened.notify();
            return;
        }
        for attempt in 0u64.. {
            let ticket = opened.ticket();
            if generation.load(SeqCst) != current {
                break;
            }
            if attempt > 0 {
                // A late rank may be stuck receiving a message that only this one can push.
                comm.progress();
            }
            opened.wait(ticket, Some(Duration::from_millis(if attempt == 0 { 10 } else { 2 })));
        }
    }

    /// Every local rank's `mine`, by place. It is also a barrier.
    pub fn gather<const N: usize>(&self, comm: &dyn Comm, mine: [u64; N]) -> Vec<[u64; N]> {
        let half = self.barrier.generation.load(SeqCst) % 2 * self.size;
        self.values.lock()[half + self.place][..N].copy_from_slice(&mine);
        self.barrier(comm);
        let values = self.values.lock();
        values[half..half + self.size].iter().map(|all| std::array::from_fn(|at| all[at])).collect()
    }
}
