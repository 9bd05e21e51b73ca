//! What one rank sends and allocates as a job grows from 4 to 1,024 ranks, with threads as ranks.
//! Run with `--nocapture`, it prints the counts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slacache::comm::threads::ThreadComm;
use slacache::comm::{Comm, Host, Reduction};
use slacache::file::{Aggregation, File, Hints, Mode, Options};
use slacache::request::{Request, Strided, Tiling};
use slacache::settings::Sources;

const RANKS_ON_A_NODE: usize = 16;
const PIECE: usize = 1 << 10;
const PIECES: usize = 64;

#[derive(Clone, Copy, Debug, Default)]
struct Cost {
    collectives: usize,
    messages: usize,
    /// Sent and received.
    bytes: usize,
    heap: isize,
    peak_heap: isize,
}

thread_local! {
    static COST: Cell<Cost> =
        const { Cell::new(Cost { collectives: 0, messages: 0, bytes: 0, heap: 0, peak_heap: 0 }) };
}

fn count(change: impl FnOnce(&mut Cost)) {
    let mut cost = COST.get();
    change(&mut cost);
    cost.peak_heap = cost.peak_heap.max(cost.heap);
    COST.set(cost);
}

struct CountingAllocator;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(|cost| cost.heap += layout.size() as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(|cost| cost.heap -= layout.size() as isize);
        // SAFETY: likewise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

struct Counting(Box<dyn Comm>);

fn collective(bytes: usize) {
    count(|cost| (cost.collectives, cost.bytes) = (cost.collectives + 1, cost.bytes + bytes));
}

impl Comm for Counting {
    fn rank(&self) -> usize {
        self.0.rank()
    }

    fn size(&self) -> usize {
        self.0.size()
    }

    fn broadcast(&self, bytes: &mut [u8], root: usize) {
        collective(bytes.len());
        self.0.broadcast(bytes, root);
    }

    fn all_gather(&self, mine: &[u64]) -> Vec<u64> {
        collective(size_of_val(mine) * self.size());
        self.0.all_gather(mine)
    }

    fn all_reduce(&self, values: &mut [u64], how: Reduction) {
        collective(2 * size_of_val(values));
        self.0.all_reduce(values, how);
    }

    fn all_to_all(&self, values: &[u64]) -> Vec<u64> {
        collective(2 * size_of_val(values));
        self.0.all_to_all(values)
    }

    fn send_receive(&self, to: usize, outgoing: &[u8], from: usize, incoming: &mut [u8]) {
        count(|cost| {
            cost.messages += usize::from(!outgoing.is_empty());
            cost.bytes += outgoing.len() + incoming.len();
        });
        // The copy in transit is the network's memory, not the rank's.
        let Cost { heap, peak_heap, .. } = COST.get();
        self.0.send_receive(to, outgoing, from, incoming);
        COST.set(Cost { heap, peak_heap, ..COST.get() });
    }

    fn subgroup(&self, member: bool) -> Option<Box<dyn Comm>> {
        collective(8 * self.size());
        self.0.subgroup(member).map(|group| Box::new(Counting(group)) as _)
    }

    fn progress(&self) {}
}

/// One rank's open, collective write and read of interleaved pieces, and close.
fn run(comm: ThreadComm, path: &Path, nodes: usize) -> Cost {
    let (rank, ranks) = (comm.rank(), comm.size());
    let tiling = Arc::new(Tiling::new([(0, PIECE as u64)], (ranks * PIECE) as i64));
    let place = Strided::tiled(&tiling, (rank * PIECE) as u64, 0, (PIECE * PIECES) as u64);
    let written: Vec<u8> = (0..PIECE * PIECES).map(|at| (at / PIECE + rank) as u8).collect();
    let (mut outgoing, mut incoming) = (written.clone(), vec![0; written.len()]);
    let options = Options {
        path: path.into(),
        mode: Mode { read: true, write: true, create: true, exclusive: false },
        sources: Sources { hints: Vec::new(), variables: Vec::new() },
        hints: Hints {
            collective_buffer: 4 << 20,
            aggregators: (0..ranks).step_by(ranks / nodes).collect(),
            read: Aggregation::Automatic,
            write: Aggregation::Automatic,
            deferred_open: true,
        },
        host: Host((rank / (ranks / nodes)) as u64),
    };
    COST.take();
    let file = File::open(Box::new(Counting(Box::new(comm.clone()))), options).unwrap();
    file.write_all(Request::new(place.clone(), &mut outgoing)).unwrap();
    file.read_all(Request::new(place, &mut incoming)).unwrap();
    comm.barrier();
    file.close().unwrap();
    assert!(incoming == written, "rank {rank} read other bytes");
    COST.take()
}

/// The most that any leader pays, and any other rank.
fn costs(ranks: usize) -> [[usize; 4]; 2] {
    let (directory, nodes) = (tempfile::tempdir().unwrap(), (ranks / RANKS_ON_A_NODE).max(2));
    let path = &directory.path().join("f");
    let mut most = [[0; 4]; 2];
    std::thread::scope(|scope| {
        let start = |comm| scope.spawn(move || run(comm, path, nodes));
        let threads: Vec<_> = ThreadComm::world(ranks).into_iter().map(start).collect();
        for (rank, thread) in threads.into_iter().enumerate() {
            let Cost { collectives, messages, bytes, peak_heap, .. } = thread.join().unwrap();
            let role = &mut most[usize::from(rank % (ranks / nodes) != 0)];
            let cost = [collectives, messages, bytes, peak_heap as usize];
            *role = std::array::from_fn(|index| role[index].max(cost[index]));
        }
    });
    println!("{ranks} ranks, {nodes} nodes: leader {:?}, other {:?}", most[0], most[1]);
    most
}

#[test]
fn cost_of_a_rank_grows_at_most_in_step_with_the_job() {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    println!("[collectives, messages sent, bytes sent and received, peak heap]");
    let [_, _, small, medium, large] = [4, 16, 64, 256, 1024].map(costs);
    for (role, (small, large)) in small.into_iter().zip(large).enumerate() {
        assert_eq!(large[0], small[0], "collectives of role {role}");
        // All ranks' extents would be a kilobyte for each rank.
        for index in [2, 3] {
            assert!(large[index] <= medium[role][index] * 11 / 10 + 1024 * 128, "{role}, {index}");
        }
    }
    let [leader, other] = large.map(|cost| cost[1]);
    assert!(leader <= other + 3 * 64 && other == small[1][1]);
}
