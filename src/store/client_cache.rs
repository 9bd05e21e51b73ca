//! Keeps the home file right behind a client that caches it, as one of NFS does.

use super::Home;
use crate::error::Result;
use crate::extent::Extent;
use crate::span::{Piece, reach, runs};

impl Home {
    /// Runs a `write` of `pieces`, and returns once the file server has them.
    pub(super) fn writing_through<T>(&self, pieces: &[Piece<'_>], write: impl FnOnce() -> T) -> T {
        let Some(file) = self.is_written_back.then(|| self.file_to_write().ok()).flatten() else {
            return write();
        };
        // The calls themselves only copy into the client's cache, so their times say nothing.
        let extents = || runs(pieces).map(reach);
        self.meters
            .write
            .time_together(extents(), || self.file_system.writing(file, extents(), write))
    }

    /// Has the next read of `extent` get what the file server has now.
    pub(super) fn revalidate(&self, extent: Extent) -> Result<()> {
        if self.is_written_back {
            self.file_system.revalidate(self.file()?, extent);
        }
        Ok(())
    }

    /// For the end of a sync or close. Another node may have sent this rank's writes home, and the
    /// program must find them if it reads the file without MPI.
    pub fn refresh_client(&self) {
        if let Some(file) =
            self.descriptor().ok().filter(|_| self.is_written_back && self.is_writable())
        {
            self.file_system.revalidate(file, Extent::new(0, Extent::USABLE));
        }
    }
}
