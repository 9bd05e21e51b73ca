//! The owner's promise that synced data is durable on flash, and how it is made and withdrawn.
//!
//! The order of the steps keeps three things true at any crash: a marker always has a manifest,
//! an undrained manifest always has its markers, and a committed journal always has its records.

use std::path::{Path, PathBuf};

use super::entry::{self, Durability::Durable, Entry, StoredPath};
use super::journal::Committed;
use super::manifest::{Content, Manifest, Undrained};
use super::marker::Marker;
use super::tables::Change;
use crate::error::Result;
use crate::store::Stamp;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Sync,
    /// The home file system is failing, and the program is told so. The data is kept even if no
    /// marker can be left there.
    Rescue,
}

pub struct Pledge {
    entry: Entry,
    home: PathBuf,
    /// What the manifest says, if it says that there is undrained data.
    made: Option<Undrained>,
    /// The changes since then; `None` if it is cheaper to write the journal afresh.
    since: Option<Vec<Change>>,
}

impl Pledge {
    pub fn new(entry: Entry, home: PathBuf, made: Option<Undrained>) -> Pledge {
        let since = made.is_some().then(Vec::new);
        Pledge { entry, home, made, since }
    }

    pub fn stands(&self) -> bool {
        self.made.is_some()
    }

    /// `entries` is the size of the table after `changes`.
    pub fn note(&mut self, changes: &[Change], entries: u64) {
        let (Some(made), Some(since)) = (&self.made, &mut self.since) else { return };
        since.extend_from_slice(changes);
        if made.journal.changes() + since.len() as u64 > 2 * entries + 1024 {
            self.since = None;
        }
    }

    fn store(&mut self, undrained: Undrained) -> Result<()> {
        Manifest::write(&self.entry, &self.home, Content::Undrained(undrained.clone()), Durable)?;
        self.made = Some(undrained);
        Ok(())
    }

    /// Commits the table, whose records must be durable. `table` lists all of it on demand.
    pub fn make(
        &mut self,
        stamp: Stamp,
        bytes: u64,
        occasion: Occasion,
        table: impl FnOnce() -> Result<Vec<Change>>,
    ) -> Result<()> {
        let before = self.made.as_ref().map(|made| made.journal);
        let journal = match (before, self.since.take()) {
            (Some(journal), Some(since)) => journal.append(&self.entry, &since)?,
            _ => {
                let journal =
                    before.unwrap_or_default().successor().append(&self.entry, &table()?)?;
                entry::sync_directory(self.entry.first_area()).map(|()| journal)?
            }
        };
        let marked = self.mark(stamp, occasion)?;
        let undrained = Undrained { stamp, settled: true, journal, bytes, marked, failure: None };
        if let Err(error) = self.store(undrained.clone()) {
            // The rename may have happened, so there is something to withdraw either way.
            self.made.get_or_insert(undrained);
            return Err(error);
        }
        self.since = Some(Vec::new());
        before
            .filter(|old| old.generation != journal.generation)
            .map_or(Ok(()), |old| self.remove_journal(old))
    }

    /// Writes the markers that are missing, and returns the directories that have one.
    fn mark(&self, stamp: Stamp, occasion: Occasion) -> Result<Vec<StoredPath>> {
        let mut marked = match &self.made {
            Some(made) => made.marked.clone(),
            None => Manifest::write(&self.entry, &self.home, Content::Empty, Durable)
                .map(|()| Vec::new())?,
        };
        for directory in [self.entry.first_area(), self.home.parent().unwrap_or(Path::new("/"))] {
            if marked.iter().all(|known| known.0 != directory) {
                match Marker::write(
                    &Marker::path(directory, stamp.inode),
                    &self.home,
                    stamp,
                    &self.entry,
                ) {
                    Ok(()) => marked.push(StoredPath(directory.into())),
                    Err(_) if occasion == Occasion::Rescue => {}
                    Err(error) => {
                        if self.made.is_none() {
                            let _ =
                                entry::remove(&Marker::path(self.entry.first_area(), stamp.inode));
                        }
                        return Err(error);
                    }
                }
            }
        }
        Ok(marked)
    }

    fn remove_journal(&self, journal: Committed) -> Result<()> {
        entry::remove(&journal.path(&self.entry))
    }

    /// Must precede any change to the home file, or recovery would take it for an outsider's.
    pub fn unsettle(&mut self) -> Result<()> {
        match self.made.clone() {
            Some(made) if made.settled => self.store(Undrained { settled: false, ..made }),
            _ => Ok(()),
        }
    }

    /// Tells waiting guests why the data stays where it is.
    pub fn report(&mut self, failure: &str) -> Result<()> {
        self.made
            .clone()
            .map_or(Ok(()), |made| self.store(Undrained { failure: Some(failure.into()), ..made }))
    }

    /// The pledged data must be durable at home, or no longer wanted.
    pub fn withdraw(&mut self) -> Result<()> {
        let Some(made) = self.made.clone() else { return Ok(()) };
        Manifest::write(&self.entry, &self.home, Content::Empty, Durable)?;
        (self.made, self.since) = (None, None);
        for StoredPath(directory) in &made.marked {
            Marker::remove(&Marker::path(directory, made.stamp.inode), &self.entry)?;
        }
        self.remove_journal(made.journal)
    }
}
