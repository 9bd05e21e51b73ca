//! Threads as ranks, so that the driver can be tested without MPI.

use std::sync::{Arc, Barrier, Mutex};

use crossbeam::channel::{Receiver, Sender, unbounded};

use super::{Comm, Reduction};
use crate::extent::Rank;

type Channel = (Sender<Vec<u8>>, Receiver<Vec<u8>>);

struct World {
    size: usize,
    barrier: Barrier,
    /// What each rank contributes to the collective under way.
    board: Mutex<Vec<Vec<u8>>>,
    /// One for each sender and receiver.
    channels: Vec<Channel>,
    subgroup: Mutex<Option<Arc<World>>>,
}

impl World {
    fn new(size: usize) -> Arc<World> {
        Arc::new(World {
            size,
            barrier: Barrier::new(size),
            board: Mutex::new(vec![Vec::new(); size]),
            channels: (0..size * size).map(|_| unbounded()).collect(),
            subgroup: Mutex::new(None),
        })
    }
}

#[derive(Clone)]
pub struct ThreadComm {
    world: Arc<World>,
    rank: Rank,
}

impl ThreadComm {
    /// One communicator for each of `size` ranks.
    pub fn world(size: usize) -> Vec<ThreadComm> {
        let world = World::new(size);
        (0..size).map(|rank| ThreadComm { world: world.clone(), rank }).collect()
    }

    pub fn barrier(&self) {
        self.world.barrier.wait();
    }

    fn post(&self, mine: &[u8]) -> Vec<Vec<u8>> {
        self.world.board.lock().unwrap()[self.rank] = mine.to_vec();
        self.barrier();
        let all = self.world.board.lock().unwrap().clone();
        self.barrier();
        all
    }
}

impl Comm for ThreadComm {
    fn rank(&self) -> Rank {
        self.rank
    }

    fn size(&self) -> usize {
        self.world.size
    }

    fn broadcast(&self, bytes: &mut [u8], root: Rank) {
        let all = self.post(bytes);
        bytes.copy_from_slice(&all[root]);
    }

    fn all_gather(&self, mine: &[u64]) -> Vec<u64> {
        let all = self.post(bytemuck::cast_slice(mine)).concat();
        all.chunks(size_of::<u64>()).map(bytemuck::pod_read_unaligned).collect()
    }

    fn all_reduce(&self, values: &mut [u64], how: Reduction) {
        let (all, count) = (self.all_gather(values), values.len());
        for (index, value) in values.iter_mut().enumerate() {
            let column = all[index..].iter().step_by(count).copied();
            *value = match how {
                Reduction::Min => column.fold(u64::MAX, u64::min),
                Reduction::Max => column.fold(0, u64::max),
                Reduction::Sum => column.sum(),
            };
        }
    }

    fn all_to_all(&self, values: &[u64]) -> Vec<u64> {
        self.all_gather(values).into_iter().skip(self.rank).step_by(self.size()).collect()
    }

    fn send_receive(&self, to: Rank, outgoing: &[u8], from: Rank, incoming: &mut [u8]) {
        let channel = |from, to| &self.world.channels[from * self.size() + to];
        if !outgoing.is_empty() {
            channel(self.rank, to).0.send(outgoing.to_vec()).unwrap();
        }
        if !incoming.is_empty() {
            incoming.copy_from_slice(&channel(from, self.rank).1.recv().unwrap());
        }
    }

    fn subgroup(&self, member: bool) -> Option<Box<dyn Comm>> {
        let members = self.all_gather(&[member.into()]);
        let members_before = |end| members[..end].iter().sum::<u64>() as usize;
        if self.rank == 0 {
            *self.world.subgroup.lock().unwrap() = Some(World::new(members_before(self.size())));
        }
        self.barrier();
        let world = self.world.subgroup.lock().unwrap().clone()?;
        member.then(|| Box::new(ThreadComm { world, rank: members_before(self.rank) }) as _)
    }

    fn progress(&self) {}
}
