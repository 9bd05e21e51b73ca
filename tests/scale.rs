//! What one rank sends and allocates as a job grows from 4 to 1,024 ranks, with threads as ranks.
//! Run with `--nocapture`, it prints the counts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slacache::comm::thread_network::ThreadNetwork;
use slacache::comm::threads::ThreadComm;
use slacache::comm::{Address, Buffer, Comm, Host, Network, Reduction, Tag, Transfer};
use slacache::file::{Aggregation, File, Hints, Mode, Options};
use slacache::request::{Request, Strided, Tiling};
use slacache::service::Service;
use slacache::settings::Sources;

const RANKS_ON_A_NODE: usize = 16;

/// Each rank writes and reads `pieces` of `piece` bytes, in turn with the others.
#[derive(Clone, Copy)]
struct Shape {
    ranks: usize,
    nodes: usize,
    piece: usize,
    pieces: usize,
    service: &'static str,
}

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

/// The messages and bytes that any thread of one process has sent to a service or from one.
type Sent = Arc<[AtomicUsize; 2]>;

struct CountingNetwork(ThreadNetwork, Sent);

impl Network for CountingNetwork {
    fn identity(&self) -> u32 {
        self.0.identity()
    }

    fn address(&self) -> Address {
        self.0.address()
    }

    fn start_send(&self, to: Address, tag: Tag, message: Buffer) -> Box<dyn Transfer> {
        self.1[0].fetch_add(1, SeqCst);
        self.1[1].fetch_add(message.len(), SeqCst);
        self.0.start_send(to, tag, message)
    }

    fn start_receive(&self, from: Address, tag: Tag, room: usize) -> Box<dyn Transfer> {
        self.0.start_receive(from, tag, room)
    }

    fn try_receive(&self, tag: Tag) -> Option<(Address, Buffer)> {
        self.0.try_receive(tag)
    }
}

/// One rank's open, collective write and read of interleaved pieces, and close.
fn run((comm, network): (ThreadComm, ThreadNetwork), path: &Path, shape: Shape) -> Cost {
    let Shape { ranks, nodes, piece, pieces, service } = shape;
    let sent = Sent::default();
    let rank = comm.rank();
    let tiling = Arc::new(Tiling::new([(0, piece as u64)], (ranks * piece) as i64));
    let place = Strided::tiled(&tiling, (rank * piece) as u64, 0, (piece * pieces) as u64);
    let written: Vec<u8> = (0..piece * pieces).map(|at| (at / piece + rank) as u8).collect();
    let (mut outgoing, mut incoming) = (written.clone(), vec![0; written.len()]);
    let options = Options {
        drains: Default::default(),
        path: path.into(),
        mode: Mode { read: true, write: true, create: true, exclusive: false },
        sources: Sources {
            hints: vec![
                ("slacache_hdd_startup".into(), "2ms".into()),
                ("slacache_page_cache".into(), "off".into()),
                ("slacache_service".into(), service.into()),
                // Too little for an outbox, whose use depends on how long the open takes.
                ("slacache_memory".into(), (2 * piece * pieces).to_string().into()),
            ],
            variables: Vec::new(),
        },
        hints: Hints {
            collective_buffer: 4 << 20,
            aggregators: (0..ranks).step_by(ranks / nodes).collect(),
            read: Aggregation::Automatic,
            write: Aggregation::Automatic,
            fill_gaps: true,
            deferred_open: true,
        },
        host: Host((rank / (ranks / nodes)) as u64),
        service: Some(Service::new(Box::new(CountingNetwork(network, sent.clone())))),
    };
    COST.take();
    let file = File::open(Box::new(Counting(Box::new(comm.clone()))), options).unwrap();
    file.write_all(Request::new(place.clone(), &mut outgoing)).unwrap();
    file.read_all(Request::new(place, &mut incoming)).unwrap();
    comm.barrier();
    file.close().unwrap();
    assert!(incoming == written, "rank {rank} read other bytes");
    let ([messages, bytes], cost) = (sent.each_ref().map(|count| count.load(SeqCst)), COST.take());
    Cost { messages: cost.messages + messages, bytes: cost.bytes + bytes, ..cost }
}

/// The most that any leader pays, and any other rank.
fn costs(shape: Shape) -> [[usize; 4]; 2] {
    let (directory, Shape { ranks, nodes, .. }) = (tempfile::tempdir().unwrap(), shape);
    let path = &directory.path().join("f");
    let mut most = [[0; 4]; 2];
    std::thread::scope(|scope| {
        let start = |comm| scope.spawn(move || run(comm, path, shape));
        let ends = ThreadComm::world(ranks).into_iter().zip(ThreadNetwork::connect(ranks));
        let threads: Vec<_> = ends.map(start).collect();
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
    let [_, _, small, medium, large] = [4, 16, 64, 256, 1024].map(|ranks| {
        let nodes = (ranks / RANKS_ON_A_NODE).max(2);
        costs(Shape { ranks, nodes, piece: 1 << 10, pieces: 64, service: "on" })
    });
    for (role, (small, large)) in small.into_iter().zip(large).enumerate() {
        assert_eq!(large[0], small[0], "collectives of role {role}");
        // All ranks' extents would be a kilobyte for each rank.
        for index in [2, 3] {
            assert!(large[index] <= medium[role][index] * 11 / 10 + 1024 * 128, "{role}, {index}");
        }
    }
    let [leader, other] = large.map(|cost| cost[1]);
    // Whichever of a node's ranks comes first also asks where its domains are.
    assert!(leader <= 4 * 64 && other <= small[1][1] + 2, "{leader}, {other}");
}

#[test]
fn collectives_in_a_call_do_not_grow_with_a_nodes_ranks() {
    for service in ["on", "off"] {
        let [few, many] = [4, 32].map(|ranks| {
            costs(Shape { ranks, nodes: 2, piece: (1 << 20) / ranks, pieces: 16, service })[0][0]
        });
        assert!(many <= few, "{many} against {few} with the service {service}");
    }
}
