//! A rank's side of a loan: bytes that their owner lets it write with no message.
//!
//! The writes wait in shared memory, where the node's service finds them if the owner recalls the
//! loan. Whoever takes them out, the rank or the service, repays the loan.

use bytemuck::{Pod, Zeroable};

use super::message::Message;
use crate::comm::NodeId;
use crate::error::Result;
use crate::extent::Extent;
use crate::shm::{Arena, Locked, Table};
use crate::span::{Piece, Span, packed};

/// With this many writes to a round trip, the trips no longer show.
pub const MOST_EXTENTS: usize = 1024;
pub const MOST_BYTES: u64 = 512 << 10;
/// A longer write takes more time to copy than a round trip does.
pub const LONGEST_WRITE: u64 = 64 << 10;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    /// The loan that is held or asked for. Zero if there is none.
    number: u64,
    last_number: u64,
    owner: NodeId,
    /// `extents` has the writes so far before `written`, and what is still lent in `next..end`.
    written: usize,
    next: usize,
    end: usize,
    bytes: usize,
    /// The loan whose `written` writes are on their way to the owner. Zero if there is none.
    repaying: u64,
}

struct State {
    header: Table<Header>,
    extents: Table<Extent>,
    data: Table<u8>,
}

pub struct LoanBuffer(Locked<State>);

impl LoanBuffer {
    pub fn new(arena: &mut Arena, bytes: u64) -> Result<LoanBuffer> {
        let (header, extents) = (arena.table(1)?, arena.table(MOST_EXTENTS)?);
        let state = State { header, extents, data: arena.table(bytes as usize)? };
        Locked::new(state, arena).map(LoanBuffer)
    }

    /// Numbers a loan that the rank is about to ask of `owner`. It must hold none.
    pub fn ask(&self, owner: NodeId) -> u64 {
        let header = &mut self.0.lock_uninterrupted().header[0];
        assert_eq!(header.number, 0, "a loan was not repaid");
        let number = header.last_number + 1;
        (header.number, header.last_number, header.owner) = (number, number, owner);
        (header.next, header.end) = (0, 0);
        number
    }

    /// Takes the owner's answer, unless a recall has overtaken it.
    pub fn grant(&self, lent: &[Extent]) {
        let State { header, extents, .. } = &mut *self.0.lock_uninterrupted();
        if lent.is_empty() {
            header[0].number = 0;
        }
        extents[..lent.len()].copy_from_slice(lent);
        header[0] = Header { end: lent.len(), written: 0, bytes: 0, repaying: 0, ..header[0] };
    }

    /// Keeps `piece` if it is one of the lent extents, and returns their owner then.
    pub fn write(&self, piece: Piece<'_>) -> Option<NodeId> {
        let State { header, extents, data } = &mut *self.0.lock_uninterrupted();
        let header = Some(&mut header[0]).filter(|header| header.number != 0)?;
        let skipped =
            extents[header.next..header.end].iter().position(|&it| it == piece.extent())?;
        extents[header.written] = piece.extent();
        Span::new(data).slice(header.bytes, piece.span.len()).copy_from(piece.span);
        header.written += 1;
        header.next += skipped + 1;
        header.bytes += piece.span.len();
        Some(header.owner)
    }

    /// Ends the loan if there is one and its number is `wanted`. `pack` gets that number and the
    /// writes. Returns its message, and the owner to send that to.
    pub fn take(
        &self,
        wanted: impl FnOnce(u64) -> bool,
        pack: impl FnOnce(u64, &[Piece<'_>]) -> Message,
    ) -> Option<(NodeId, Message)> {
        if self.0.lock_uninterrupted().header[0].number == 0 {
            return None;
        }
        // Nothing is allocated under the lock. A signal handler that has interrupted `malloc` would
        // stop this thread there, and then wait for the lock.
        let (mut places, mut bytes) =
            (Vec::with_capacity(MOST_EXTENTS), Vec::with_capacity(MOST_BYTES as usize));
        let mut state = self.0.lock_uninterrupted();
        let State { header, extents, data } = &mut *state;
        let header = Some(&mut header[0]).filter(|it| it.number != 0 && wanted(it.number))?;
        let (number, owner) = (std::mem::take(&mut header.number), header.owner);
        // A recall may overtake the grant, and the writes are then an earlier loan's.
        if header.end > 0 {
            places.extend_from_slice(&extents[..header.written]);
            bytes.extend_from_slice(&data[..header.bytes]);
            header.repaying = number;
        }
        drop(state);
        Some((owner, pack(number, &packed(places, Span::new(&mut bytes)))))
    }

    /// The owner has stored the writes of the loan with this number.
    pub fn acknowledge(&self, number: u64) {
        let header = &mut self.0.lock_uninterrupted().header[0];
        if header.repaying == number {
            (header.repaying, header.written, header.bytes) = (0, 0, 0);
        }
    }

    /// Shows `visit` the writes that the owner may lack. It allocates nothing.
    pub fn each_unacknowledged(&self, mut visit: impl FnMut(Piece<'_>)) {
        let (State { header, extents, data }, mut at) = (&mut *self.0.lock_uninterrupted(), 0);
        for extent in &extents[..header[0].written] {
            visit(Piece::new(extent.offset, &mut data[at..][..extent.len as usize]));
            at += extent.len as usize;
        }
    }
}
