//! The mover's part in a sync: it makes the node's writes durable, at home or on flash.

use super::mover::Mover;
use super::pipeline::LONG_RUN;
use crate::clock::Moment;
use crate::logging;
use crate::settings::Drain;
use crate::store::Unstored;
use crate::store::flash::Tier;

impl Mover {
    /// Makes every write durable on whichever tier has it, if that is allowed and works.
    pub(super) fn leave_on_flash(&mut self) -> Result<bool, Unstored> {
        let may_keep = |mover: &mut Mover| mover.tier.as_mut().is_some_and(Tier::may_keep_data);
        if !(self.pipeline().defers_drain() && self.is_writing() && may_keep(self)) {
            return Ok(false);
        }
        self.move_all()?;
        self.send_signature()?;
        // Flash that has failed once is not trusted with the only copy, and has had its warning.
        let store = self.pipeline().store.clone();
        let Some(tier) = self.tier.as_mut().filter(|_| store.flash.is_usable()) else {
            return Ok(false);
        };
        if let Err(error) = tier.commit() {
            tier.check_conflict()?;
            if store.flash.is_usable() {
                logging::warn_once(format!("{error}; draining now instead of later"));
            }
            return Ok(false);
        }
        // An open that came meanwhile may not have seen the commit.
        let is_alone = tier.is_alone();
        if is_alone {
            tier.watch_home();
        }
        self.update_pending_end();
        Ok(is_alone)
    }

    pub(super) fn sync(&mut self) -> Result<(), Unstored> {
        let caught_up = self.tier.as_ref().map_or(Ok(()), Tier::catch_up);
        if !self.is_writing() {
            self.revalidate_vacancy()?;
            if let Some(tier) = &mut self.tier
                && tier.revalidate()?
            {
                // A read that began before now may have found the old copies.
                let from = tier.trusted_from().max(Moment::now());
                self.pipeline().restart_copies(from);
            }
        } else {
            self.store_durably()?;
            self.tier.as_mut().map(Tier::revalidate).transpose()?;
        }
        self.pipeline().store.sync_home()?;
        self.await_tick();
        Ok(caught_up?)
    }

    /// Puts every write where a sync of the home file completes its way.
    fn store_durably(&mut self) -> Result<(), Unstored> {
        let pipeline = self.pipeline().clone();
        // A commit takes several syncs of both tiers. That is as long as a small write home takes.
        let is_worth_a_commit = pipeline.drain == Drain::Lazy
            || pipeline.router.admits_all()
            || !pipeline.store.flash.is_drained()
            || pipeline.pending_bytes() > LONG_RUN;
        if pipeline.defers_drain() && is_worth_a_commit {
            if pipeline.pending_bytes() > 0 {
                self.attach();
            }
            if self.leave_on_flash()? && pipeline.store.flash.undrained_bytes() > 0 {
                return Ok(());
            }
        }
        self.settle()
    }

    /// A program that has left data on flash expects a change behind it to be noticed from now on.
    pub(super) fn await_tick(&self) {
        if self.pipeline().drain == Drain::Lazy {
            self.pipeline().store.holder.await_tick();
        }
    }

    /// Ends a sync or close, once every node has done its part.
    pub(super) fn seal(&mut self) {
        let store = self.pipeline().store.clone();
        // A node that cannot join only keeps the others from checking the home file's stamp.
        let _ = store.holder.join(&store.home);
        if let Some(Err(error)) =
            self.tier.as_mut().filter(|_| store.flash.awaits_seal()).map(Tier::seal)
        {
            store.flash.give_up(&error);
            let _ = self.stop_copying();
        }
        self.await_tick();
    }
}
