//! A node's part in a close that waits for its data to be stored.

use super::mover::{Mover, Way};
use crate::error::Error;
use crate::settings::Drain;
use crate::store::Unstored;

/// Why a close failed, and what became of the data that the home file lacks.
#[derive(Debug)]
pub struct FailedClose {
    pub error: Error,
    /// Whether some is durable on flash, and whether some is gone.
    pub kept: bool,
    pub lost: bool,
    /// Whether a job marker says so.
    pub is_listed: bool,
}

/// A mover that has stored all that it can. It must be finished.
pub struct Closed {
    mover: Mover,
    pub failure: Option<FailedClose>,
}

impl Closed {
    /// Whether the node has something to do once all others have stored their data.
    pub fn awaits_others(&self) -> bool {
        let store = &self.mover.pipeline().store;
        store.flash.awaits_seal() || store.holder.is_held()
    }

    /// If all nodes are to `seal`, they `keep` their clean data or drop it.
    pub fn finish(mut self, seal: bool, keep: bool) {
        if seal && !keep {
            let _ = self.mover.stop_copying();
        }
        if seal {
            self.mover.seal();
        }
        self.mover.leave_tier();
        let store = &self.mover.pipeline().store;
        store.holder.release(&store.home, || false);
    }
}

impl Mover {
    /// Stores everything for good. No rank may be using the file.
    pub fn close(mut self) -> Closed {
        self.closing = true;
        let stored = if self.is_writing() { self.store_for_good() } else { self.move_all() };
        let is_dirty = self.is_writing() && self.pipeline().stage.blocks() > 0;
        assert!(stored.is_err() || !is_dirty, "a close left staged data");
        let failure = stored.err().map(|it| self.rescue(it.error));
        // The next open should find the entry free, and may come as soon as the nodes have met.
        if !self.pipeline().store.flash.awaits_seal() {
            self.leave_tier();
        }
        Closed { mover: self, failure }
    }

    fn store_for_good(&mut self) -> Result<(), Unstored> {
        let (drain, store) = (self.pipeline().drain, self.pipeline().store.clone());
        if !(drain == Drain::Lazy && self.leave_on_flash()?) {
            self.settle()?;
        }
        // As after a sync, the node's row must be able to speak for its writes.
        if store.holder.is_held() {
            store.sync_home()?;
        }
        if store.holder.is_closing() {
            store.holder.end_sending()?;
        }
        Ok(())
    }

    pub(super) fn leave_tier(&mut self) {
        if let Some(tier) = self.tier.take() {
            tier.close();
        }
    }

    /// Keeps on flash what the home file would not take.
    pub(super) fn rescue(&mut self, error: Error) -> FailedClose {
        let (pipeline, mut committed) = (self.pipeline().clone(), false);
        let holder = &pipeline.store.holder;
        let _ = pipeline.store.sync_home();
        self.attach();
        if self.is_writing() && self.tier.is_some() {
            // What this cannot store stays staged, and counts as lost below.
            let _ = self.move_by(&pipeline.stage.list(), Way::Flash);
            if pipeline.stage.blocks() == 0 {
                holder.note_flushed();
            }
            committed = self.tier.as_mut().is_some_and(|tier| tier.rescue().is_ok());
        }
        let on_flash = pipeline.store.flash.undrained_bytes() > 0;
        let is_safe = committed || self.tier.as_ref().is_some_and(|tier| tier.is_all_committed());
        let staged = self.is_writing() && pipeline.stage.blocks() > 0;
        let (kept, lost) = (on_flash && is_safe, staged || on_flash && !is_safe);
        if lost {
            holder.note_loss();
        }
        FailedClose { error, kept, lost, is_listed: holder.is_held() }
    }
}
