//! The short cut for a small request to a fast home, which takes well under a microsecond.
//!
//! The processor mispredicts each return that follows a system call, so the general way's depth
//! alone would cost a quarter of that. All of this is inlined.

use super::{File, URGENT_READ};
use crate::error::Result;
use crate::extent::{Extent, Operation};
use crate::request::Request;

impl File {
    /// Does the whole request, or returns false if it must take the general way.
    #[inline(always)]
    pub(super) fn try_fast_path(
        &self,
        request: &Request<'_>,
        operation: Operation,
    ) -> Result<bool> {
        let alone = !(self.is_atomic() || self.settings.trace.is_some());
        let Some(piece) = request.single_piece().filter(|piece| {
            (1..URGENT_READ).contains(&piece.bytes())
                && piece.offset < Extent::USABLE - URGENT_READ
                && alone
                && !self.has_siblings()
                && self.pipeline.is_clear(operation)
                && self.cluster.is_direct(piece.extent())
        }) else {
            return Ok(false);
        };
        let outcome = self.pipeline.store.home.try_at_once(operation, piece);
        let (stats, done) = (self.stats(), matches!(outcome, Ok(true)));
        if operation == Operation::Write {
            // Even a write that failed may have changed some bytes.
            self.cache.invalidate([piece.extent()]);
            self.pipeline.note_dirty(piece.extent());
            self.cache.note_size(if done { piece.end() } else { 0 });
        }
        if done {
            stats.requests.add(1);
            stats.bypassed.add(piece.bytes());
            match operation {
                Operation::Read => stats.requested_read.add(piece.bytes()),
                Operation::Write => stats.requested_written.add(piece.bytes()),
            }
        }
        outcome
    }
}
