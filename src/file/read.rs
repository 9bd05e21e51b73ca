//! Reads: how many bytes they report, and which way they take.

use std::sync::atomic::Ordering::SeqCst;

use super::{Aggregation, File};
use crate::cache::Sharing;
use crate::error::Result;
use crate::extent::Operation;
use crate::request::Request;
use crate::twophase::Readers;

/// What a read does where the file ends. The choice follows `ufs:`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtEnd {
    /// Reports fewer bytes, and leaves the rest of the buffer alone. For contiguous requests.
    Stop,
    /// Fills the rest with zeros, and reports all.
    Pad,
}

impl File {
    /// Returns the bytes read.
    #[inline(always)]
    pub fn read(&self, mut request: Request<'_>, at_end: AtEnd) -> Result<u64> {
        self.timed(
            #[inline(always)]
            || {
                if self.try_straight(&request, Operation::Read)? {
                    return Ok(request.file.len());
                }
                self.admit(&mut request, Operation::Read, false)?;
                self.read_alone(request, at_end)
            },
        )
    }

    /// Collective. An aggregated read always pads.
    pub fn read_all(&self, mut request: Request<'_>, at_end: AtEnd) -> Result<u64> {
        if self.hints.read == Aggregation::Never {
            return self.read(request, at_end);
        }
        self.timed(|| {
            let admitted = self.admit(&mut request, Operation::Read, true);
            let window = self.cache.window(self.known_size.load(SeqCst));
            let survey = self.team.survey(request.file.reach(), window);
            if self.hints.read == Aggregation::Automatic && !survey.interleaved {
                return admitted.and_then(|()| self.read_alone(request, at_end));
            }
            if self.is_atomic() {
                return admitted.and_then(|()| self.read_alone(request, AtEnd::Pad));
            }
            let sharing = Sharing { keep: self.caches(), leader_only: self.hints.deferred_open };
            let read = self.cache.read_all(&self.team, survey, request.walk(), sharing);
            admitted.and(read).map(|()| request.file.len())
        })
    }

    fn read_alone(&self, mut request: Request<'_>, at_end: AtEnd) -> Result<u64> {
        if request.file.is_empty() {
            return Ok(0);
        }
        let (reach, home) = (request.file.reach(), &self.pipeline.store.home);
        self.pipeline.await_other_nodes(reach)?;
        let _lock = self.is_atomic().then(|| home.lock(reach, Operation::Read)).transpose()?;
        if at_end == AtEnd::Stop && reach.end() > self.known_size.load(SeqCst) {
            request.truncate(self.size()?.saturating_sub(reach.offset));
        }
        let (len, ranks) = (request.file.len(), Readers::Processes(self.comm().size()));
        if self.caches() {
            return self.cache.read(request.walk(), ranks).map(|()| len);
        }
        self.stats().bypassed.add(len);
        if let Some(piece) = request.single_piece().filter(|_| len > 0) {
            return self.pipeline.read(&[piece], ranks).map(|()| len);
        }
        let (mut walk, mut batch) = (request.walk(), Vec::new());
        while walk.refill_whole(&mut batch) {
            self.pipeline.read(&batch, ranks)?;
        }
        Ok(len)
    }
}
