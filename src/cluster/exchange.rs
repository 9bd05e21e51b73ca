//! The exchange between leaders, by which a collective call aggregates if its pieces are too small
//! for each rank to ship its own, or if there is no service to ship them to.
//!
//! In each round, ranks write the pieces whose directory is their own node, and pack other pieces
//! into the node's mailbox in shared memory. The leaders trade one message for each pair of nodes.

use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use super::partition::Partition;
use super::{Cluster, LocalCache, Ownership, Storing};
use crate::comm::{Comm, Team};
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::Walk;
use crate::shm::{Arena, Locked, Table};
use crate::span::{Piece, Span, copy_all, packed, total_bytes};
use crate::stage::{Order, Pipeline};

/// A shorter message costs its receiver more in handling than in copying.
const SHORTEST_MESSAGE: u64 = 32 << 10;

/// How an aggregator reads for the others.
pub trait Reader {
    /// Announces all of a round's extents, so that they can be fetched together.
    fn prepare(&mut self, extents: &[Extent]);
    fn read(&mut self, pieces: &[Piece<'_>]) -> Result<()>;
}

/// The node's pieces for one round. None crosses a domain boundary.
struct Mailbox {
    /// The extents and the bytes in use.
    used: Table<[usize; 2]>,
    extents: Table<Extent>,
    /// The extents' bytes, end to end.
    data: Table<u8>,
}

/// What one node has for another in one round.
#[derive(Clone, Default)]
struct Parcel {
    extents: Vec<Extent>,
    /// Each extent's bytes in the mailbox.
    places: Vec<Range<usize>>,
}

impl Parcel {
    fn bytes(&self) -> usize {
        total(&self.extents)
    }
}

fn total(extents: &[Extent]) -> usize {
    extents.iter().map(|extent| extent.len as usize).sum()
}

/// Each piece's memory, and its place in a mailbox's `data`.
fn pairs<'a>(pieces: &[Piece<'a>], data: &'a mut [u8]) -> impl Iterator<Item = [Span<'a>; 2]> {
    let places = packed(pieces.iter().map(|piece| piece.extent()), Span::new(data));
    pieces.iter().zip(places).map(|(piece, place)| [piece.span, place.span])
}

pub struct Exchange {
    /// From the first call on, and only in leaders. A leader's rank in it is its node's number.
    leaders: OnceLock<Option<Box<dyn Comm>>>,
    mailbox: Locked<Mailbox>,
    /// A leader's outgoing and incoming message. They are kept, as fresh pages cost more than a copy.
    messages: Mutex<[Vec<u8>; 2]>,
}

impl Exchange {
    /// `window` is how much of the file a node handles in one round.
    pub fn new(arena: &mut Arena, window: u64) -> Result<Exchange> {
        let (used, room) = (arena.table(1)?, window as usize);
        let mailbox = Mailbox { used, extents: arena.table(room / 64)?, data: arena.table(room)? };
        Ok(Exchange {
            leaders: OnceLock::new(),
            mailbox: Locked::new(mailbox, arena)?,
            messages: Mutex::default(),
        })
    }

    /// Moves as many of the walk's pieces before `limit` into the mailbox as fit. Returns them, and
    /// where their bytes start.
    fn pack<'a>(
        &self,
        walk: &mut Walk<'a>,
        limit: u64,
        operation: Operation,
    ) -> (Vec<Piece<'a>>, usize) {
        let Mailbox { used, extents, data } = &mut *self.mailbox.lock();
        let [listed, bytes] = &mut used[0];
        let (mut pieces, first, start) = (Vec::new(), *listed, *bytes);
        while let Some(offset) = walk.next_offset().filter(|&offset| offset < limit)
            && *bytes < data.len()
            && pieces.len().max(*listed) < extents.len()
        {
            let piece = walk
                .take((limit - offset).min((data.len() - *bytes) as u64))
                .expect("it has an offset");
            match extents[first..*listed].last_mut() {
                Some(last) if last.end() == offset => last.len += piece.bytes(),
                _ => (extents[*listed], *listed) = (piece.extent(), *listed + 1),
            }
            *bytes += piece.span.len();
            pieces.push(piece);
        }
        if operation == Operation::Write {
            copy_all(&Vec::from_iter(
                pairs(&pieces, &mut data[start..]).map(|[piece, packed]| [packed, piece]),
            ));
        }
        (pieces, start)
    }

    /// Sorts the mailbox's contents by the node that they go to, and marks it empty.
    fn parcels(&self, partition: &Partition) -> Vec<Parcel> {
        let (mut parcels, mut start) = (vec![Parcel::default(); partition.nodes()], 0);
        let Mailbox { used, extents, .. } = &mut *self.mailbox.lock();
        for &extent in &extents[..std::mem::take(&mut used[0])[0]] {
            let parcel = &mut parcels[partition.directory(partition.at(extent.offset))];
            parcel.extents.push(extent);
            parcel.places.push(start..start + extent.len as usize);
            start += extent.len as usize;
        }
        parcels
    }

    /// Sends each node the message that `compose` makes, and hands over each that arrives. Going
    /// round the ring, a leader holds only two messages at a time.
    fn trade(
        &self,
        leaders: &dyn Comm,
        sizes: &[u64],
        mut compose: impl FnMut(usize, &mut Vec<u8>),
        mut receive: impl FnMut(usize, &mut [u8]),
    ) {
        let (me, nodes) = (leaders.rank(), leaders.size());
        let [outgoing, incoming] = &mut *self.messages.lock().expect("a panic ends the job");
        for step in 0..nodes {
            let (to, from) = ((me + step) % nodes, (me + nodes - step) % nodes);
            outgoing.clear();
            compose(to, outgoing);
            if step == 0 {
                receive(me, outgoing);
                continue;
            }
            let size = sizes[from] as usize;
            incoming.resize(size.max(incoming.len()), 0);
            if size + outgoing.len() > 0 {
                leaders.send_receive(to, outgoing, from, &mut incoming[..size]);
            }
            receive(from, &mut incoming[..size]);
        }
    }

    fn write_round(
        &self,
        leaders: &dyn Comm,
        parcels: &[Parcel],
        write: &dyn Fn(&[Piece<'_>]) -> Result<()>,
    ) -> Result<()> {
        // A message is the number of extents, the extents, and their bytes.
        let size = |parcel: &Parcel| match parcel.extents.len() {
            0 => 0,
            count => (size_of::<u64>() + count * size_of::<Extent>() + parcel.bytes()) as u64,
        };
        let incoming = leaders.all_to_all(&parcels.iter().map(size).collect::<Vec<_>>());
        let compose = |to: usize, message: &mut Vec<u8>| {
            if !parcels[to].extents.is_empty() {
                message.extend((parcels[to].extents.len() as u64).to_ne_bytes());
                message.extend_from_slice(bytemuck::cast_slice(&parcels[to].extents));
                let mailbox = self.mailbox.lock();
                for bytes in &parcels[to].places {
                    message.extend_from_slice(&mailbox.data[bytes.clone()]);
                }
            }
        };
        let mut outcome = Ok(());
        self.trade(leaders, &incoming, compose, |_, message| {
            let Some((count, rest)) = message.split_first_chunk_mut().filter(|_| outcome.is_ok())
            else {
                return;
            };
            let (extents, data) =
                rest.split_at_mut(usize::from_ne_bytes(*count) * size_of::<Extent>());
            let mut pieces = packed(decode(extents), Span::new(data));
            pieces.sort_by_key(|piece| piece.offset);
            outcome = write(&pieces);
        });
        outcome
    }

    fn read_round(
        &self,
        leaders: &dyn Comm,
        parcels: &[Parcel],
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let question = |to: usize| bytemuck::cast_slice::<_, u8>(&parcels[to].extents);
        let incoming = leaders.all_to_all(
            &(0..parcels.len()).map(|to| question(to).len() as u64).collect::<Vec<_>>(),
        );
        let mut asked = vec![Vec::new(); parcels.len()];
        self.trade(
            leaders,
            &incoming,
            |to, message| message.extend_from_slice(question(to)),
            |from, message| asked[from] = decode(message).collect(),
        );
        reader.prepare(&asked.concat());

        let mut outcome = Ok(());
        let answer = |to: usize, message: &mut Vec<u8>| {
            message.resize(total(&asked[to]), 0);
            if outcome.is_ok() {
                outcome = reader.read(&packed(asked[to].iter().copied(), Span::new(message)));
            }
        };
        let expected: Vec<u64> = parcels.iter().map(|parcel| parcel.bytes() as u64).collect();
        self.trade(leaders, &expected, answer, |from, mut message| {
            let mut mailbox = self.mailbox.lock();
            for bytes in &parcels[from].places {
                let part = message
                    .split_off_mut(..bytes.len())
                    .expect("the answer has the size asked for");
                mailbox.data[bytes.clone()].copy_from_slice(part);
            }
        });
        outcome
    }
}

fn decode(bytes: &[u8]) -> impl Iterator<Item = Extent> {
    bytes.chunks_exact(size_of::<Extent>()).map(bytemuck::pod_read_unaligned)
}

impl Cluster {
    /// Whether a collective call goes through the exchange. `piece` is the least of the ranks' mean
    /// piece lengths. A service can aggregate reads only in its cache, so `all_cache` says whether
    /// every node has one in use.
    pub fn needs_exchange(&self, operation: Operation, piece: u64, all_cache: bool) -> bool {
        let Pipeline { processes, budget, .. } = &*self.pipeline;
        // What a rank has for one owner in a round, if all ranks interleave evenly.
        let message = piece.max(budget.window(Operation::Write) / *processes as u64);
        let combines = message < SHORTEST_MESSAGE && *processes > self.partition.nodes();
        !self.is_alone()
            && (combines || self.peers.is_none() || operation == Operation::Read && !all_cache)
    }

    /// `lead` is a leader's part of one round. `passed` hears of each offset before which all ranks'
    /// pieces are done.
    fn exchange(
        &self,
        team: &Team,
        mut walk: Walk<'_>,
        operation: Operation,
        write: &dyn Fn(&[Piece<'_>]) -> Result<()>,
        mut lead: impl FnMut(&Exchange, &dyn Comm, &[Parcel]) -> Result<()>,
        passed: &mut dyn FnMut(u64),
    ) -> Result<()> {
        let (exchange, pipeline) =
            (self.exchange.as_ref().expect("there are other nodes"), &self.pipeline);
        let leaders = exchange.leaders.get_or_init(|| team.comm.subgroup(team.node.is_leader()));
        // A rank's earlier writes must be where the other nodes will look.
        let is_unannounced = self.ownership == Ownership::UntilSync;
        let mut outcome = if is_unannounced { pipeline.order(Order::Settle) } else { Ok(()) };
        let mut batch = Vec::new();
        while let Some(offset) = team.lowest(walk.next_offset()) {
            passed(offset);
            let (limit, mut packs) = (self.partition.end_of_round(offset), Vec::new());
            while let Some(offset) = walk.next_offset().filter(|&offset| offset < limit) {
                let domain = self.partition.at(offset);
                let (to, end) =
                    (self.partition.directory(domain), self.partition.extent(domain).end());
                if operation == Operation::Write && to == self.node {
                    while walk.refill(&mut batch, end, pipeline.budget.block) {
                        outcome = outcome.and_then(|()| write(&batch));
                    }
                    continue;
                }
                let (pieces, start) = exchange.pack(&mut walk, end, operation);
                if pieces.is_empty() {
                    break;
                }
                self.count_shipped(to, total_bytes(&pieces));
                packs.extend((operation == Operation::Read).then_some((pieces, start)));
            }
            team.node_barrier();
            if let Some(leaders) = leaders {
                outcome =
                    outcome.and(lead(exchange, &**leaders, &exchange.parcels(&self.partition)));
            }
            if operation == Operation::Read {
                team.node_barrier();
                let mut mailbox = exchange.mailbox.lock();
                for (pieces, start) in packs {
                    copy_all(&Vec::from_iter(pairs(&pieces, &mut mailbox.data[start..])));
                }
            }
        }
        outcome
    }

    /// Collective. `reach` covers all ranks' requests. With no service, the data is home once the
    /// leaders return. `staged_before` hears of each offset before which all ranks' pieces are staged,
    /// and last of the limit.
    pub fn write_by_exchange(
        &self,
        team: &Team,
        reach: Extent,
        walk: Walk<'_>,
        cache: &dyn LocalCache,
        staged_before: &mut dyn FnMut(u64),
    ) -> Result<()> {
        let write = |pieces: &[Piece<'_>]| match self.ownership {
            Ownership::Directory => self.write(pieces, Storing::default(), cache),
            _ => self.store(pieces, Storing::default(), cache),
        };
        let lead = |exchange: &Exchange, leaders: &dyn Comm, parcels: &[Parcel]| {
            exchange.write_round(leaders, parcels, &write)
        };
        let staged = self.exchange(team, walk, Operation::Write, &write, lead, staged_before);
        staged_before(Extent::LIMIT);
        if self.ownership == Ownership::Directory || !team.node.is_leader() {
            return staged;
        }
        // Only where all writes go home at once is nothing but this call's data staged.
        let own = (self.ownership == Ownership::Home).then_some(reach);
        staged.and(self.pipeline.send_through(Ok(()), own, reach.end()))
    }

    /// Collective.
    pub fn read_by_exchange(
        &self,
        team: &Team,
        walk: Walk<'_>,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let lead = |exchange: &Exchange, leaders: &dyn Comm, parcels: &[Parcel]| {
            exchange.read_round(leaders, parcels, reader)
        };
        team.comm.agree(self.exchange(team, walk, Operation::Read, &|_| Ok(()), lead, &mut |_| {}))
    }
}
