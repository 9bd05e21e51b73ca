//! Reads: how many bytes they report, and which way they take.
//!
//! Every read stops where the file ends, and leaves the rest of its buffer alone.

use super::{Aggregation, File};
use crate::cache::Sharing;
use crate::cluster::Reading;
use crate::error::{Error, Result};
use crate::extent::{Extent, Operation};
use crate::request::Request;
use crate::span::Piece;
use crate::stage::Readers;
use crate::twophase::Survey;

impl File {
    /// Returns the bytes read.
    #[inline(always)]
    pub fn read(&self, mut request: Request<'_>) -> Result<u64> {
        self.timed(
            #[inline(always)]
            || {
                if self.try_fast_path(&request, Operation::Read)? {
                    return Ok(request.file.len());
                }
                self.admit(&mut request, Operation::Read)?;
                self.capture(&request, Operation::Read, None);
                self.read_alone(request)
            },
        )
    }

    /// Collective. Returns the bytes read.
    pub fn read_all(&self, mut request: Request<'_>) -> Result<u64> {
        if self.hints.read == Aggregation::Never {
            return self.read(request);
        }
        self.timed(|| {
            let admitted = self.admit(&mut request, Operation::Read);
            let survey = self.survey(&request, Operation::Read);
            let aggregated = !self.is_atomic_at_home()
                && (self.hints.read == Aggregation::Always || survey.interleaved);
            self.capture(&request, Operation::Read, Some(aggregated));
            if !aggregated {
                return admitted.and_then(|()| self.read_alone(request));
            }
            let together = || self.read_together(&mut request, survey);
            let read = self.atomically_together(survey.reach, Operation::Read, together);
            admitted.and(read).map(|()| request.file.len())
        })
    }

    /// Collective.
    fn read_together(&self, request: &mut Request<'_>, survey: Survey) -> Result<()> {
        // Only after the survey has every rank finished its earlier writes.
        let cut = match self.hints.deferred_open {
            true => self.cut_at_leaders_end(request, survey.reach.end()),
            false => self.cut_at_end(request),
        };
        let sharing = Sharing { keep: self.caches(), leader_only: self.hints.deferred_open };
        cut.and(self.cache.read_all(&self.team, &self.rounds, survey, request.walk(), sharing))
    }

    /// Drops what lies past the end of the file, or everything if that cannot be found.
    fn cut_at_end(&self, request: &mut Request<'_>) -> Result<()> {
        if request.file.is_empty() {
            return Ok(());
        }
        let end = request.file.reach().end();
        let size = self.size_up_to(end).inspect_err(|_| request.truncate(0))?;
        if size < end {
            request.truncate(request.file.len_before(size));
        }
        Ok(())
    }

    /// The same where only a node's leader has opened the file. `end` is the highest of all
    /// ranks' requests. Collective.
    fn cut_at_leaders_end(&self, request: &mut Request<'_>, end: u64) -> Result<()> {
        let found = if self.team.node.is_leader() { self.size_up_to(end) } else { Ok(0) };
        let offer = [*found.as_ref().unwrap_or(&0), found.is_err().into()];
        let [size, failed] = self.team.node.gather(self.comm(), offer)[0];
        request.truncate(request.file.len_before(size));
        if found.is_ok() && failed != 0 {
            let path = self.pipeline.store.home.path();
            return Err(Error::about(path, "the node's first rank cannot find the file's size"));
        }
        found.map(drop)
    }

    fn read_alone(&self, mut request: Request<'_>) -> Result<u64> {
        if request.file.is_empty() {
            return Ok(0);
        }
        let _lock = self.lock_if_atomic(request.file.reach(), Operation::Read)?;
        self.cut_at_end(&mut request)?;
        let (len, ranks) = (request.file.len(), Readers::Processes(self.comm().size()));
        if self.caches() {
            return self.cache.read(&request, ranks).map(|()| len);
        }
        self.stats().bypassed.add(len);
        let read = |pieces: &[Piece<'_>]| {
            self.cluster.read(pieces, Reading::default(), |own| self.pipeline.read(own, ranks))
        };
        if let Some(piece) = request.single_piece().filter(|_| len > 0) {
            return read(&[piece]).map(|_| len);
        }
        let (mut walk, mut batch) = (request.walk(), Vec::new());
        while walk.refill_whole(&mut batch, Extent::LIMIT) {
            read(&batch)?;
        }
        Ok(len)
    }
}
