//! Lifted heads. They are clean data like any other; only their spacing is kept apart, so that a
//! later job cuts the file into the same segments.

use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};

use super::tables::{Change, Tables};
use super::{Flash, space};
use crate::error::Result;
use crate::extent::Extent;
use crate::store::area;

/// A file's segments are `segment` bytes long, and a lifted one has its first `head` on flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heads {
    pub segment: u64,
    pub head: u64,
}

/// What a manifest says of the heads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lifted {
    #[serde(flatten)]
    pub heads: Heads,
    /// In whole heads.
    pub bytes: u64,
}

/// Bytes of the SSD tier, as one file sees them.
#[derive(Clone, Copy, Default)]
pub struct Room {
    /// What one file could hold, by evicting all others.
    pub total: u64,
    /// What no other file is using.
    pub spare: u64,
    /// What this one is not using.
    pub unused: u64,
}

impl Heads {
    /// Finds the whole heads of a file of `size` bytes.
    pub(super) fn count(self, tables: &Tables, size: u64) -> Result<Lifted> {
        let (mut held, mut bytes) = (Vec::new(), 0);
        tables.for_each_mapping(|mapping| mapping.extent.append_to(&mut held))?;
        for run in held {
            let starts = (run.offset.next_multiple_of(self.segment)..run.end())
                .step_by(self.segment as usize);
            // A segment that is here whole was cached, not lifted.
            let is_head = |start: &u64| {
                (start + self.head..size.min(start + self.segment)).contains(&run.end())
            };
            bytes += starts.filter(is_head).count() as u64 * self.head;
        }
        Ok(Lifted { heads: self, bytes })
    }
}

impl Flash {
    pub fn heads(&self) -> Option<Heads> {
        let [segment, head] = self.state.heads.each_ref().map(|value| value.load(SeqCst));
        (0 < head && head < segment && segment < Extent::LIMIT / 2)
            .then_some(Heads { segment, head })
    }

    /// They are advice, so two ranks that set them at once do no harm.
    pub fn set_heads(&self, heads: Heads) {
        self.state.heads[0].store(heads.segment, SeqCst);
        self.state.heads[1].store(heads.head, SeqCst);
    }

    pub fn room(&self, capacity: Option<u64>) -> Room {
        let room = |entry: super::Entry| -> Result<Room> {
            let held = space::held_by_others(&entry, self.state.mapped.load(SeqCst))?;
            let capacity =
                capacity.map_or_else(|| area::default_capacity(&entry.areas, held), Ok)?;
            let total = space::for_logs(capacity);
            let unused = total.saturating_sub(self.state.mapped.load(SeqCst));
            Ok(Room { total, spare: capacity.saturating_sub(held), unused })
        };
        self.link.get().and_then(|link| room(link.entry).ok()).unwrap_or_default()
    }

    /// Drops the clean data in `extent`. Any rank may, since nothing depends on it.
    pub fn forget_clean(&self, extent: Extent) {
        let forgotten = self.with_tables(|tables| {
            // Undrained data is announced before it is mapped, and mapped under this lock.
            if self.undrained_bytes() == 0 {
                self.state
                    .mapped
                    .fetch_add(tables.apply(&[Change::Forget(extent)])? as u64, SeqCst);
                self.state.thinned.store(true, SeqCst);
            }
            Ok(())
        });
        if let Err(error) = forgotten {
            self.give_up(&error);
        }
    }
}
