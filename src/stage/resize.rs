//! The mover's part in changing the file's size.

use super::mover::Mover;
use crate::error::Result;
use crate::extent::Extent;
use crate::settings::Drain;
use crate::store::Unstored;

impl Mover {
    /// Drops the dirty bytes that a resize would cut off. They may be the ones that find no room.
    fn discard_from(&mut self, size: u64) -> Result<()> {
        self.begin_writing()?;
        let beyond = [Extent::between(size, Extent::LIMIT)];
        self.pipeline().stage.discard(beyond);
        self.tier.as_mut().map_or(Ok(()), |tier| tier.forget(beyond))?;
        self.update_pending_end();
        Ok(())
    }

    /// For each node of several, before one of them resizes the file. No rank may be writing.
    pub fn settle_below(&mut self, size: u64) -> Result<()> {
        self.discard_from(size)?;
        self.retry(self.after_resize())
    }

    /// What a resize does with the other writes. Trying to store them ends a stall.
    fn after_resize(&self) -> fn(&mut Mover) -> Result<(), Unstored> {
        match self.pipeline().drain {
            Drain::Sync => Mover::settle,
            Drain::Background if self.pipeline().check_stall().is_ok() => |_| Ok(()),
            Drain::Background | Drain::Lazy => Mover::move_all,
        }
    }

    /// No rank may be writing.
    pub fn resize(&mut self, size: u64) -> Result<()> {
        self.begin_writing()?;
        match &mut self.tier {
            Some(tier) => tier.resize(size),
            None => self.pipeline().store.change_home(|home| home.resize(size))?,
        }?;
        self.discard_from(size)?;
        self.retry(self.after_resize())
    }

    /// No rank may be writing.
    pub fn preallocate(&mut self, size: u64) -> Result<()> {
        self.begin_writing()?;
        match &mut self.tier {
            Some(tier) => tier.preallocate(size),
            None => self.pipeline().store.change_home(|home| home.preallocate(size))?,
        }
    }
}
