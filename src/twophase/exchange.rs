//! The exchange between nodes.
//!
//! The file is cut into stripe-aligned *domains*, dealt in turn to the nodes that hold an
//! aggregator. The deal never changes, so a block always has the same owner and no call needs
//! to negotiate a plan. In each round, ranks stage the writes that their own node owns and pack
//! other pieces into mailboxes in shared memory. The leaders trade one message for each pair of nodes.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use super::domains::Domains;
use super::team::Team;
use crate::comm::{Comm, Node};
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::Walk;
use crate::shm::{Arena, Locked, Table};
use crate::span::{Piece, Span, copy_all, packed};
use crate::stage::{Budget, Order, Pipeline};
use crate::store::Grain;

/// How a domain's owner reads for the others.
pub trait Reader {
    /// Announces all of a round's extents, so that they can be fetched together.
    fn prepare(&mut self, extents: &[Extent]);
    fn read(&mut self, pieces: &[Piece<'_>]) -> Result<()>;
}

/// One rank's pieces for one round. None crosses a domain boundary.
struct Mailbox {
    count: Table<usize>,
    extents: Table<Extent>,
    /// The extents' bytes, end to end.
    data: Table<u8>,
}

/// What one node has for another in one round.
#[derive(Clone, Default)]
struct Parcel {
    extents: Vec<Extent>,
    /// Each extent's mailbox, and its bytes there.
    places: Vec<(usize, Range<usize>)>,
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
    /// Only in leaders. A leader's rank in it is its node's number.
    leaders: Option<Box<dyn Comm>>,
    mailboxes: Vec<Locked<Mailbox>>,
    domains: Domains,
    /// A leader's outgoing and incoming message. They are kept, as fresh pages cost more than a copy.
    messages: Mutex<[Vec<u8>; 2]>,
}

impl Exchange {
    /// Collective.
    pub fn new(
        arena: &mut Arena,
        comm: &dyn Comm,
        node: &Node,
        budget: Budget,
        grains: &[Grain],
    ) -> Result<Exchange> {
        let leaders = comm.subgroup(node.is_leader());
        let window = budget.window(Operation::Write);
        let domains = Domains::new(grains, window);
        let room = (window as usize / node.size).max(64 << 10);
        let mailbox = |_| {
            let mailbox = Mailbox {
                count: arena.table(1)?,
                extents: arena.table(room / 64)?,
                data: arena.table(room)?,
            };
            Locked::new(mailbox, arena)
        };
        Ok(Exchange {
            leaders,
            mailboxes: (0..node.size).map(mailbox).collect::<Result<_>>()?,
            domains,
            messages: Mutex::default(),
        })
    }

    fn owner(&self, node: &Node, offset: u64) -> usize {
        node.aggregators[self.domains.at(offset) as usize % node.aggregators.len()]
    }

    /// Moves the walk's next pieces before `limit` into this rank's mailbox, and returns them.
    /// `keep` takes the writes before an offset that stay on this node.
    fn pack<'a>(
        &self,
        node: &Node,
        walk: &mut Walk<'a>,
        limit: u64,
        operation: Operation,
        mut keep: impl FnMut(&mut Walk<'a>, u64),
    ) -> Vec<Piece<'a>> {
        let Mailbox { count, extents, data } = &mut *self.mailboxes[node.place].lock();
        let (mut pieces, mut used, mut listed) = (Vec::new(), 0, 0);
        while let Some(offset) = walk.next_offset().filter(|&offset| offset < limit)
            && used < data.len()
            && pieces.len() < extents.len()
        {
            let domain = self.domains.around(offset);
            if operation == Operation::Write && self.owner(node, offset) == node.number {
                keep(walk, domain.end());
                continue;
            }
            let most = (domain.end() - offset).min((data.len() - used) as u64);
            let piece = walk.take(most).expect("it has an offset");

            match extents[..listed].last_mut() {
                Some(last) if last.end() == offset && offset != domain.offset => {
                    last.len += piece.bytes()
                }
                _ => (extents[listed], listed) = (piece.extent(), listed + 1),
            }
            used += piece.span.len();
            pieces.push(piece);
        }
        if operation == Operation::Write {
            copy_all(
                &pairs(&pieces, data).map(|[piece, packed]| [packed, piece]).collect::<Vec<_>>(),
            );
        }
        count[0] = listed;
        pieces
    }

    /// Sorts the mailboxes' contents by the node that owns them.
    fn parcels(&self, node: &Node) -> Vec<Parcel> {
        let mut parcels = vec![Parcel::default(); node.count];
        for (place, mailbox) in self.mailboxes.iter().enumerate() {
            let (mailbox, mut used) = (mailbox.lock(), 0);
            for &extent in &mailbox.extents[..mailbox.count[0]] {
                let owner = self.owner(node, extent.offset);
                parcels[owner].extents.push(extent);
                parcels[owner].places.push((place, used..used + extent.len as usize));
                used += extent.len as usize;
            }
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

    fn write_round(&self, leaders: &dyn Comm, node: &Node, pipeline: &Pipeline) -> Result<()> {
        let parcels = self.parcels(node);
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
                for places in parcels[to].places.chunk_by(|a, b| a.0 == b.0) {
                    let mailbox = self.mailboxes[places[0].0].lock();
                    for (_, bytes) in places {
                        message.extend_from_slice(&mailbox.data[bytes.clone()]);
                    }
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
            pipeline.store.stats.exchanged.add(data.len() as u64);
            let pieces = packed(decode(extents), Span::new(data));
            let cut: Vec<_> =
                pieces.iter().flat_map(|piece| piece.cut(pipeline.budget.block.bytes())).collect();
            outcome = pipeline.write(&cut, true);
        });
        outcome
    }

    fn read_round(
        &self,
        leaders: &dyn Comm,
        node: &Node,
        pipeline: &Pipeline,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let parcels = self.parcels(node);
        let question = |to: usize| bytemuck::cast_slice::<_, u8>(&parcels[to].extents);
        let incoming = leaders
            .all_to_all(&(0..node.count).map(|to| question(to).len() as u64).collect::<Vec<_>>());
        let mut asked = vec![Vec::new(); node.count];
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
            pipeline.store.stats.exchanged.add(if to == node.number {
                0
            } else {
                message.len() as u64
            });
            if outcome.is_ok() {
                outcome = reader.read(&packed(asked[to].iter().copied(), Span::new(message)));
            }
        };
        let expected: Vec<u64> = parcels.iter().map(|parcel| parcel.bytes() as u64).collect();
        self.trade(leaders, &expected, answer, |from, mut message| {
            for (place, bytes) in &parcels[from].places {
                let part = message
                    .split_off_mut(..bytes.len())
                    .expect("the answer has the size asked for");
                self.mailboxes[*place].lock().data[bytes.clone()].copy_from_slice(part);
            }
        });
        outcome
    }
}

fn decode(bytes: &[u8]) -> impl Iterator<Item = Extent> {
    bytes.chunks_exact(size_of::<Extent>()).map(bytemuck::pod_read_unaligned)
}

impl Team {
    /// `lead` is a leader's part of one round.
    fn exchange(
        &self,
        pipeline: &Pipeline,
        mut walk: Walk<'_>,
        operation: Operation,
        mut lead: impl FnMut(&Exchange, &dyn Comm) -> Result<()>,
    ) -> Result<()> {
        let exchange = self.exchange.as_ref().expect("the team spans nodes");
        // A rank's earlier writes must be where the other nodes will look.
        let loose = pipeline.behind.loose.swap(false, Relaxed);
        let mut outcome = if loose { pipeline.order(Order::Settle) } else { Ok(()) };
        let mut batch = Vec::new();
        while let Some(offset) = self.lowest(walk.next_offset()) {
            let first = exchange.domains.at(offset);
            let limit = exchange.domains.start_of(first + self.node.aggregators.len() as u64);
            let pieces = exchange.pack(&self.node, &mut walk, limit, operation, |walk, end| {
                while walk.refill(&mut batch, end, pipeline.budget.block) {
                    if outcome.is_ok() {
                        outcome = pipeline.write(&batch, true);
                    }
                }
            });
            self.node_barrier();
            if let Some(leaders) = &exchange.leaders {
                outcome = outcome.and(lead(exchange, &**leaders));
            }
            if operation == Operation::Read {
                self.node_barrier();
                let mut mailbox = exchange.mailboxes[self.node.place].lock();
                copy_all(&pairs(&pieces, &mut mailbox.data).collect::<Vec<_>>());
            }
        }
        outcome
    }

    /// Collective. `reach` covers all ranks' requests.
    pub fn write_across_nodes(
        &self,
        pipeline: &Pipeline,
        reach: Extent,
        walk: Walk<'_>,
    ) -> Result<()> {
        let lead = |exchange: &Exchange, leaders: &dyn Comm| {
            exchange.write_round(leaders, &self.node, pipeline)
        };
        self.write_behind(pipeline, reach, || self.exchange(pipeline, walk, Operation::Write, lead))
    }

    /// Collective.
    pub fn read_across_nodes(
        &self,
        pipeline: &Pipeline,
        walk: Walk<'_>,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let lead = |exchange: &Exchange, leaders: &dyn Comm| {
            exchange.read_round(leaders, &self.node, pipeline, reader)
        };
        self.comm.agree(self.exchange(pipeline, walk, Operation::Read, lead))
    }
}
