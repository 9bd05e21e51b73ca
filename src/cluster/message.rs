//! What ranks and nodes say to a node's service, and its answers.
//!
//! On the network a message is the length of its header, the header, and then any file data.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::partition::DomainId;
use super::places::Place;
use crate::comm::{Address, Buffer, NodeId, Tag};
use crate::error::{Error, Result};
use crate::extent::{Extent, Rank};
use crate::span::{Piece, Span, copy_all, packed, total_bytes};

/// Everything for a service has this tag. Answers have the others.
pub const SERVICE: Tag = 0;
/// The most of an error's text that crosses the network.
pub const LONGEST_ERROR: usize = 4096;

/// Tells one open from all others that its processes have.
pub type OpenId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LoanId {
    pub node: NodeId,
    /// The borrower's place on that node.
    pub place: usize,
    pub number: u64,
}

/// Why a rank asks where domains are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Intent {
    Read,
    Write,
    /// The home is so fast that no node should hold these bytes.
    WriteDirect,
}

/// How a node stores a write.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Storing {
    /// The process whose write it is. `None` for aggregated pieces, which count as their owner's.
    pub writer: Option<Rank>,
    /// It must be in the home file when the call returns.
    pub through: bool,
    /// Its pieces are long enough to go home as they are.
    pub coarse: bool,
    /// Its caller holds the lock on their range, so the gaps between them may be filled.
    pub fill: bool,
    /// The call has returned, so the write cannot be refused.
    pub returned: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// For the domains' directory node.
    Locate { domains: Vec<DomainId>, intent: Intent },
    /// If the caller will `keep` a copy, it must hear of later writes. A `cached` read goes through
    /// the cache of the node that serves it.
    Read { extents: Vec<Extent>, keep: bool, cached: bool },
    /// With data. The caller may ask to `borrow` what it expects to write next.
    Write { extents: Vec<Extent>, how: Storing, borrow: Option<(LoanId, Vec<Extent>)> },
    /// A rank of the owner has written domains that other nodes may have copies of.
    Wrote { domains: Vec<DomainId> },
    /// With the data that was written under the loan.
    Repay { loan: LoanId, extents: Vec<Extent>, writer: Rank },
    /// The caller holds the lock on this extent, and has written small pieces there.
    FillGaps(Extent),
    /// For node 0: advances the shared file pointer, or sets it.
    Pointer { advance: bool, value: u64 },
    /// Notes where a rank's stream of reads began.
    StreamBegan { rank: Rank, offset: u64 },
    /// Asks for the first such offset in an extent.
    NextStream(Extent),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    /// A read's has the data.
    Done,
    Failed(Error),
    /// The answer to `Locate`. To a read or write it says that these domains are elsewhere, and
    /// that nothing was done.
    Places(Vec<(DomainId, Place)>),
    /// The write is done, and these extents are lent.
    Lent(Vec<Extent>),
    Offset(Option<u64>),
}

impl From<Result<()>> for Answer {
    fn from(outcome: Result<()>) -> Answer {
        let Err(mut error) = outcome else { return Answer::Done };
        let fits = |&end: &usize| error.message.is_char_boundary(end);
        error.message.truncate((0..=LONGEST_ERROR).rfind(fits).unwrap_or(0));
        Answer::Failed(error)
    }
}

/// Work that any rank can have every node do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    /// Only report.
    Size,
    /// Put every write so far in the home file.
    Settle,
    /// Make every write so far durable.
    Sync,
    /// Keep what has gone home as clean data, now that all nodes have synced.
    Seal,
    /// Drop what is cached: another open has changed the file.
    Forget,
    /// Send what the outboxes hold to its owners.
    Deliver,
}

impl Task {
    pub const ALL: [Task; 6] =
        [Task::Size, Task::Settle, Task::Sync, Task::Seal, Task::Forget, Task::Deliver];
}

/// What one node, or all of them together, found in a task.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The end of the last byte that the home file may still lack.
    pub pending_end: u64,
    pub failure: Option<Error>,
    /// How many writes have been dropped since the open, and the reason for one.
    pub dropped: Option<(u64, Error)>,
    /// Whether there is clean data to seal, and whether there is a new job marker to join.
    pub has_unsealed: bool,
    pub has_new_marker: bool,
    /// The home file's time of modification after the latest write by a node that uses flash.
    pub last_change: u64,
    /// The syncs of the rank that has finished the fewest.
    pub fewest_syncs: Option<u64>,
}

impl Report {
    pub fn and(self, other: Report) -> Report {
        let dropped = match (self.dropped, other.dropped) {
            (Some((count, error)), Some((more, _))) => Some((count + more, error)),
            (one, other) => one.or(other),
        };
        Report {
            pending_end: self.pending_end.max(other.pending_end),
            failure: self.failure.or(other.failure),
            dropped,
            has_unsealed: self.has_unsealed || other.has_unsealed,
            has_new_marker: self.has_new_marker || other.has_new_marker,
            last_change: self.last_change.max(other.last_change),
            fewest_syncs: self.fewest_syncs.into_iter().chain(other.fewest_syncs).min(),
        }
    }
}

/// From one node's service to another's. None has an answer of its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Notice {
    /// Drop your copies of the domain.
    Revoke {
        domain: DomainId,
        serial: u64,
    },
    Revoked {
        domain: DomainId,
        serial: u64,
    },
    Recall(LoanId),
    /// As `Request::Repay`.
    Repaid {
        loan: LoanId,
        extents: Vec<Extent>,
        writer: Rank,
    },
    /// The owner has stored what `Repaid` brought.
    Received(LoanId),
    /// To the coordinator, from it to all, their replies, and its reply.
    Ask(Task),
    Run(Task),
    Ran(Task, Report),
    Finished(Task, Report),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    /// The answer goes to the sender, under this tag.
    Request(Tag, Request),
    Notice(Notice),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub open: OpenId,
    pub from: NodeId,
    pub body: Body,
}

/// Where an answer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    pub address: Address,
    pub tag: Tag,
    pub node: NodeId,
}

/// A message's bytes.
pub struct Message {
    pub buffer: Buffer,
    data_start: usize,
}

impl Message {
    /// With room for `data` bytes.
    pub fn new(header: &impl Serialize, data: u64) -> Message {
        let header = postcard::to_allocvec(header).expect("plain data");
        let data_start = size_of::<u32>() + header.len();
        let mut buffer = Buffer::new(data_start + data as usize);
        buffer[..size_of::<u32>()].copy_from_slice(&(header.len() as u32).to_le_bytes());
        buffer[size_of::<u32>()..data_start].copy_from_slice(&header);
        Message { buffer, data_start }
    }

    pub fn with_data(header: &impl Serialize, pieces: &[Piece<'_>]) -> Message {
        let mut message = Message::new(header, total_bytes(pieces));
        let places = message.pieces(pieces.iter().map(|piece| piece.extent()));
        copy_all(&Vec::from_iter(places.iter().zip(pieces).map(|(to, from)| [to.span, from.span])));
        message
    }

    pub fn open<T: DeserializeOwned>(buffer: Buffer) -> (T, Message) {
        let (len, rest) = buffer.split_first_chunk().expect("every rank runs the same driver");
        let len = u32::from_le_bytes(*len) as usize;
        let header = postcard::from_bytes(&rest[..len]).expect("every rank runs the same driver");
        (header, Message { buffer, data_start: size_of::<u32>() + len })
    }

    /// The data, which holds `extents` end to end.
    pub fn pieces(&mut self, extents: impl IntoIterator<Item = Extent>) -> Vec<Piece<'_>> {
        packed(extents, Span::new(&mut self.buffer[self.data_start..]))
    }

    /// Fills `pieces`, whose bytes the data holds end to end.
    pub fn copy_to(&mut self, pieces: &[Piece<'_>]) {
        let places = self.pieces(pieces.iter().map(|piece| piece.extent()));
        copy_all(&Vec::from_iter(pieces.iter().zip(places).map(|(to, from)| [to.span, from.span])));
    }
}
