//! Makes the next write to the home file show, where file times are whole seconds.
//!
//! A write in the same second would leave the times as they are, and no sync can wait for the next
//! one. So the time of modification is set back, to a value that no later write can give it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, UNIX_EPOCH};

use super::{Home, Stamp};
use crate::error::{Error, Result};

/// Another node's write can undo a try before it has been checked.
const TRIES: usize = 3;

/// What this process's tries have shown. Only a file's owner may set its times.
#[derive(Default)]
pub(super) struct Backdating {
    has_worked: AtomicBool,
    has_failed: AtomicBool,
}

impl Home {
    /// Sets the time back if it is whole seconds. Like a write, that hides another program's change.
    pub(super) fn backdate(&self) {
        let Backdating { has_worked, has_failed } = &self.backdating;
        let is_due = |stamp: &Stamp| {
            stamp.has_whole_seconds() && !(stamp.is_backdated() && has_worked.load(SeqCst))
        };
        let Some(stamp) = self.stamp().ok().filter(is_due) else { return };
        let earlier = UNIX_EPOCH + Duration::from_nanos(stamp.backdated().modified.max(0) as u64);
        let is_set = |_| {
            self.file_to_write().is_ok_and(|file| {
                file.set_modified(earlier).is_ok()
                    && self.stamp().is_ok_and(|now| now.is_backdated())
                    && self.sync_times().is_ok()
            })
        };
        let outcome = if (0..TRIES).any(is_set) { has_worked } else { has_failed };
        outcome.store(true, SeqCst);
    }

    /// The stamp that a node's changes leave, once it has called `backdate`. A node that is still
    /// writing may have moved the time again, to what another program's write could leave too.
    pub(super) fn stamp_after_changes(&self) -> Result<Stamp> {
        let (stamp, has_worked) = (self.stamp()?, self.backdating.has_worked.load(SeqCst));
        Ok(if has_worked && stamp.has_whole_seconds() { stamp.backdated() } else { stamp })
    }

    /// Fails if a write soon after a sync could go unnoticed, so that no data may stay on flash.
    pub fn check_backdating(&self) -> Result<()> {
        let Backdating { has_worked, has_failed } = &self.backdating;
        if has_failed.load(SeqCst) && !has_worked.load(SeqCst) {
            let problem =
                "its times are whole seconds and cannot be set, so a change could go unnoticed";
            return Err(Error::about(self.path(), problem));
        }
        Ok(())
    }
}
