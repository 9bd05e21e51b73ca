//! What the driver asks of any place that holds bytes by offset.
//!
//! An ordinary home file and each part of a log on flash are a [`PlainFile`]. A placed file
//! spreads the same calls over its parts.

use std::fs::File;
use std::path::Path;

use super::{descriptor, vectored};
use crate::error::{Context, Result};
use crate::extent::Extent;
use crate::span::{Piece, reach, runs};

/// Hears of each extent that a write has stored, also if the write then fails.
pub type OnStored<'a> = &'a (dyn Fn(Extent) + Sync);

/// Whether a request that reaches several servers is worth a thread for each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dispatch {
    InTurn,
    AtOnce,
}

/// What a read found.
pub struct Moved {
    /// The file reaches at least this far, and only zeros were read beyond.
    pub end: u64,
    /// The bytes of the request that belong on a placed file's flash.
    pub on_flash: u64,
}

pub trait Backend {
    /// Fills `run`, which is unbroken in the file, with zeros where nothing was written.
    fn read(&self, run: &[Piece<'_>], dispatch: Dispatch) -> Result<Moved>;
    /// Writes `pieces` in the order given. Returns the bytes that belong on a placed file's flash.
    fn write(&self, pieces: &[Piece<'_>], dispatch: Dispatch, stored: OnStored<'_>) -> Result<u64>;
    fn resize(&self, size: u64) -> Result<()>;
    /// Allocates the first `size` bytes. Nothing else may be writing.
    fn preallocate(&self, size: u64) -> Result<()>;
    fn sync(&self) -> Result<()>;
    /// Reports what a network file system only reports at close, and stays open.
    fn flush(&self) -> Result<()>;
}

pub struct PlainFile<'a> {
    pub file: &'a File,
    /// For messages.
    pub path: &'a Path,
}

impl Backend for PlainFile<'_> {
    fn read(&self, run: &[Piece<'_>], _: Dispatch) -> Result<Moved> {
        let len = vectored::read_or_zero(self.file, run).context("read", self.path)?;
        Ok(Moved { end: reach(run).offset + len, on_flash: 0 })
    }

    fn write(&self, pieces: &[Piece<'_>], _: Dispatch, stored: OnStored<'_>) -> Result<u64> {
        for run in runs(pieces) {
            let (len, outcome) = vectored::write_counting(self.file, run);
            stored(Extent::new(run[0].offset, len));
            outcome.context("write", self.path)?;
        }
        Ok(0)
    }

    fn resize(&self, size: u64) -> Result<()> {
        self.file.set_len(size).context("resize", self.path)
    }

    fn preallocate(&self, size: u64) -> Result<()> {
        descriptor::allocate(self.file, size).context("preallocate", self.path)
    }

    fn sync(&self) -> Result<()> {
        self.file.sync_all().context("sync", self.path)
    }

    fn flush(&self) -> Result<()> {
        descriptor::flush(self.file).context("close", self.path)
    }
}
