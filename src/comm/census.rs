//! Finds out which ranks share a node. An open's cost is mostly its collectives, so each of the
//! two here also carries something for the caller.

use bytemuck::{Pod, Zeroable};
use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Comm, Host, Node, Reduction};
use crate::error::Result;
use crate::extent::Rank;
use crate::shm::{Arena, Handle};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Answer {
    host: u64,
    /// Every rank offers an arena, which saves a round of messages. Only leaders' are kept.
    arena: Handle,
    note: [u64; 5],
}

pub struct Census {
    own: Result<Arena>,
    answers: Vec<Answer>,
}

impl Census {
    /// Collective.
    pub fn take(comm: &dyn Comm, host: Host, note: [u64; 5], spare: Option<Arena>) -> Census {
        let own = spare.map_or_else(Arena::create, Ok);
        let arena = own.as_ref().map(Arena::handle).unwrap_or_default();
        let answers =
            comm.all_gather(bytemuck::cast_slice(&[Answer { host: host.0, arena, note }]));
        Census { own, answers: bytemuck::cast_slice(&answers).to_vec() }
    }

    /// Every rank's note.
    pub fn notes(&self) -> impl Iterator<Item = [u64; 5]> {
        self.answers.iter().map(|answer| answer.note)
    }

    /// Whether no rank before this one is on its host.
    pub fn is_first_on_host(&self, rank: Rank) -> bool {
        self.answers[..rank].iter().all(|other| other.host != self.answers[rank].host)
    }

    /// Stands for the hosts of all ranks, in order, and for which of them is `own`.
    pub fn hosts(&self, own: Rank) -> u64 {
        let add = |seed, answer: &Answer| xxh3_64_with_seed(&answer.host.to_ne_bytes(), seed);
        self.answers.iter().fold(own as u64, add)
    }

    /// Groups the ranks by host, and gives each group an arena. Afterwards each of `news` is
    /// the largest that any rank had. Collective.
    pub fn group(
        self,
        comm: &dyn Comm,
        aggregators: &[Rank],
        news: &mut [u64],
    ) -> Result<(Node, Arena)> {
        let mut first_on_host = HashMap::new();
        let leaders: Vec<Rank> = (0..comm.size())
            .map(|rank| *first_on_host.entry(self.answers[rank].host).or_insert(rank))
            .collect();
        let join = |mut arena: Arena, leaders: &[Rank]| {
            Ok((Node::new(&mut arena, comm.rank(), leaders, aggregators)?, arena))
        };
        let arena = match leaders[comm.rank()] {
            leader if leader == comm.rank() => self.own,
            leader => Arena::attach(self.answers[leader].arena),
        };
        let joined = arena.and_then(|arena| join(arena, &leaders));
        let mut any = [&[joined.is_err().into()], &*news].concat();
        comm.all_reduce(&mut any, Reduction::Max);
        news.copy_from_slice(&any[1..]);
        if any[0] == 0 {
            return joined;
        }
        if let Err(error) = joined {
            tracing::info!("{error}; every rank now counts as a node of its own");
        }
        let alone: Vec<Rank> = (0..comm.size()).collect();
        comm.agree(Arena::create().and_then(|arena| join(arena, &alone)))
    }
}
