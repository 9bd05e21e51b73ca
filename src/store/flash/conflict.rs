//! Notices that another program has changed the home file behind synced data on flash.
//!
//! From a sync on, the owner knows the stamp that the file should have, and compares it before each
//! change of its own. After a mismatch neither version may win: nothing more goes home, the data on
//! flash is not served, and the manifest keeps the old stamp, so that every later open refuses too.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::SeqCst;

use super::Tier;
use super::recovery::conflict;
use crate::error::Result;
use crate::store::Stamp;

pub(super) const FOR_READS: &str = "home file changed behind undrained data; close the file, and \
                                    choose with `slacache drain --force` or `--discard`";

/// What the owner knows of the home file while synced data depends on it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Watch {
    /// No synced data is on flash, so another program's writes are its own affair.
    Off,
    Expecting(Stamp),
    /// The file was like this before somebody else changed it.
    Conflict(Stamp),
}

impl Tier {
    /// Also tells the ranks, who read flash without asking the owner.
    pub(super) fn set_watch(&mut self, watch: Watch) {
        self.watch = watch;
        self.flash().state.in_conflict.store(matches!(watch, Watch::Conflict(_)), SeqCst);
    }

    /// For the end of a sync that leaves its data on flash.
    pub fn watch_home(&mut self) {
        if self.watch == Watch::Off && self.last_commit.stands() && !self.last_commit.is_part() {
            self.set_watch(Watch::Expecting(self.freshness.seen));
        }
    }

    /// Fails if the home file is not as this owner left it.
    pub fn check_conflict(&mut self) -> Result<()> {
        if self.flash().undrained_bytes() == 0 {
            self.set_watch(Watch::Off);
        } else if let Watch::Expecting(expected) = self.watch
            && !self.store.home.stamp()?.has_same_content(&expected)
        {
            self.begin_conflict(expected);
        }
        match self.watch {
            Watch::Conflict(_) => {
                Err(conflict(self.last_commit.home(), self.flash().undrained_bytes()))
            }
            _ => Ok(()),
        }
    }

    fn begin_conflict(&mut self, expected: Stamp) {
        self.set_watch(Watch::Conflict(expected));
        // Or a recovery might take the change for this owner's. The close tries again.
        let _ = self.rescue();
    }

    /// Takes the stamp that a change of this owner's has left. Its times hide those of any other
    /// change meanwhile, but a size outside `sizes`, which it gives from the old one, does not.
    pub(super) fn note_own_change(&mut self, sizes: impl FnOnce(u64) -> RangeInclusive<u64>) {
        let stamp = self.store.home.stamp().inspect(|&stamp| self.note_own_stamp(stamp));
        let Watch::Expecting(expected) = self.watch else { return };
        match stamp {
            _ if self.flash().undrained_bytes() == 0 => self.set_watch(Watch::Off),
            Ok(now) if sizes(expected.size).contains(&now.size) => {
                self.set_watch(Watch::Expecting(now));
            }
            Ok(_) => self.begin_conflict(expected),
            // The next check decides, and in doubt it refuses.
            Err(_) => {}
        }
    }
}
