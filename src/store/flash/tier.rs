//! The owner's side of an entry: taking it over, keeping it current, and leaving it in order.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use hashbrown::HashSet;

use super::claim::Claim;
use super::commit::{Commit, Occasion};
use super::conflict::Watch;
use super::entry::{Entry, TABLES};
use super::log::{Log, RECORD, segment_in};
use super::manifest::{Content, Manifest};
use super::marker::Marker;
use super::tables::{Change, Tables};
use super::writer::Writer;
use super::{Flash, Heads, Link};
use crate::clock::Moment;
use crate::error::{Context, Result};
use crate::extent::Extent;
use crate::settings::Settings;
use crate::store::area::{self, Durability};
use crate::store::{Stamp, Store};

/// What a table entry costs in memory, with LMDB's half-full and copied pages.
const ENTRY_COST: u64 = 128;

/// An owned entry, and what was found in it.
pub struct Lease {
    pub claim: Claim,
    pub entry: Entry,
    /// The home file's canonical path.
    pub home: PathBuf,
    /// The home file that undrained data in `content` was found to fit.
    pub stamp: Stamp,
    pub content: Content,
}

impl Lease {
    pub fn holds_undrained(&self) -> bool {
        matches!(self.content, Content::Undrained(_))
    }

    pub fn forget_clean_data(&mut self) {
        if !self.holds_undrained() {
            self.content = Content::Empty;
        }
    }
}

pub struct Tier {
    pub(super) store: Arc<Store>,
    pub(super) entry: Entry,
    pub(super) writer: Writer,
    pub(super) last_commit: Commit,
    pub(super) watch: Watch,
    /// The home file that clean data is a copy of, or that the last commit was made on.
    pub(super) stamp: Stamp,
    /// From then on, any write to the home file shows in its stamp.
    trusted_from: Moment,
    /// Whether anything was stored, so that close has work to do.
    pub(super) has_files: bool,
    changed: bool,
    pub(super) most_entries: u64,
    /// Work space: records on their way in, or two windows on their way home.
    pub(super) buffer: Vec<u8>,
    buffer_size: usize,
    // Dropped last: nobody else may enter before our files are closed.
    claim: Claim,
}

impl Tier {
    /// Takes over an entry. Undrained data in it must have been checked against the home file.
    /// `buffer` and `table_memory` are the bytes that the tier may use.
    pub fn new(
        store: Arc<Store>,
        lease: Lease,
        settings: &Settings,
        buffer: u64,
        table_memory: u64,
    ) -> Result<Tier> {
        let Lease { claim, entry, home, stamp, content } = lease;
        let saved = match content {
            Content::Clean { tables_crc, .. } => std::fs::read(entry.file(TABLES))
                .ok()
                .filter(|bytes| crc32fast::hash(bytes) == tables_crc),
            _ => None,
        };
        if saved.is_none() && matches!(content, Content::Clean { .. }) {
            let tables = entry.file(TABLES);
            tracing::warn!("{} is missing or damaged; dropping its clean data", tables.display());
        }
        let made = match &content {
            Content::Undrained(undrained) => Some(undrained.clone()),
            _ => None,
        };
        let changes = made.as_ref().map_or(Ok(Vec::new()), |made| made.journal.replay(&entry))?;
        let (mut tables, handle) =
            Tables::create(saved.as_deref(), table_memory + changes.len() as u64 * ENTRY_COST)?;
        changes.chunks(8192).try_for_each(|changes| tables.apply(changes).map(drop))?;
        let mut writer = Writer::new(entry.clone(), settings.ssd_capacity.map(|size| size.0));
        let mut mapped = 0;
        tables.for_each_mapping(|mapping| {
            writer.adopt(mapping.record);
            mapped += mapping.extent.len;
        })?;

        let flash = &store.flash;
        *flash.tables.lock() = Some(tables);
        flash.log.get_or_init(|| Log::new(entry.clone()));
        flash.state.undrained.store(made.is_some(), SeqCst);
        flash.state.committed.store(made.is_some(), SeqCst);
        flash.state.mapped.store(mapped, SeqCst);
        if let Content::Clean { lifted: Some(lifted), .. } = content {
            flash.set_heads(lifted.heads);
        }
        let stamp = match &content {
            Content::Clean { stamp, .. } => *stamp,
            _ => stamp,
        };
        let mut tier = Tier {
            entry: entry.clone(),
            writer,
            watch: made.as_ref().map_or(Watch::Off, |_| Watch::Expecting(stamp)),
            last_commit: Commit::new(entry.clone(), home, made),
            stamp,
            // Whoever stored the data has waited already.
            trusted_from: Moment::now().after(if mapped > 0 {
                Duration::ZERO
            } else {
                stamp.blind_time()
            }),
            has_files: entry.file(Manifest::SUFFIX).exists(),
            changed: false,
            most_entries: table_memory / ENTRY_COST,
            buffer: Vec::new(),
            buffer_size: buffer.max(4 * RECORD) as usize,
            claim,
            store: store.clone(),
        };
        if let Err(error) = tier.tidy(&content) {
            flash.give_up(&error);
        }
        if !tier.last_commit.stands() {
            tier.revalidate().inspect_err(|_| flash.state.mapped.store(0, SeqCst))?;
        }
        flash.link.set(Some(&Link { entry, tables: handle }));
        Ok(tier)
    }

    /// Removes what a crash left over, and forgets what other jobs evicted.
    fn tidy(&mut self, content: &Content) -> Result<()> {
        if !self.has_files {
            return Ok(());
        }
        if !self.last_commit.stands() {
            self.evict(&self.writer.incomplete(self.flash()))?;
        }
        // An owner that died after a clean close has left the next segment, if anything.
        if matches!(content, Content::Clean { .. }) && !self.writer.has_successor(self.flash()) {
            return Ok(());
        }
        let segments = self.writer.segments();
        self.entry.sweep(|suffix| match (segment_in(suffix), content) {
            (Some(segment), _) => segments.binary_search(&segment).is_ok(),
            (None, Content::Undrained(made)) if suffix == made.journal.suffix() => true,
            (None, _) => suffix == Manifest::SUFFIX || suffix == TABLES,
        })
    }

    pub(super) fn flash(&self) -> &Flash {
        &self.store.flash
    }

    /// The caller puts it back.
    pub(super) fn take_buffer(&mut self) -> Vec<u8> {
        Some(std::mem::take(&mut self.buffer))
            .filter(|buffer| !buffer.is_empty())
            .unwrap_or_else(|| vec![0; self.buffer_size])
    }

    pub fn free_buffer(&mut self) {
        self.buffer = Vec::new();
    }

    pub fn servers(&self) -> u64 {
        self.entry.areas.len() as u64
    }

    pub fn has_guests(&self) -> bool {
        self.claim.has_guests()
    }

    /// Whether no other open could write the home file, or is waiting to read it.
    pub fn is_alone(&self) -> bool {
        !(self.has_guests() || self.store.home.has_other_writers())
    }

    /// Whether a sync may leave data here: every later open must come across its marker. That lies
    /// beside one name, so the file must have exactly one, and one that can be found.
    pub fn may_keep_data(&mut self) -> bool {
        self.is_alone()
            && self.store.home.metadata().is_ok_and(|file| file.nlink() == 1)
            && self.follow_renames()
    }

    /// Brings the home file's name up to date. Returns whether it has one.
    pub(super) fn follow_renames(&mut self) -> bool {
        // The name goes into the manifest, so it must hold in other processes too.
        let is_lasting = |home: &PathBuf| home.is_absolute() && !home.starts_with("/proc");
        let Some(home) = self.store.home.present_path().filter(is_lasting) else {
            return false;
        };
        self.last_commit.rename(home);
        true
    }

    /// Whether synced data depends on this tier.
    pub fn is_committed(&self) -> bool {
        self.last_commit.stands()
    }

    /// The end of the last undrained byte.
    pub fn undrained_end(&self) -> Result<u64> {
        match self.flash().undrained_bytes() {
            0 => Ok(0),
            _ => self.flash().with_tables(|tables| tables.mapped_end()),
        }
    }

    pub(super) fn apply(&mut self, changes: &[Change]) -> Result<()> {
        let flash = &self.store.flash;
        let entries = flash.with_tables(|tables| {
            // Under the lock, so that no reader sees the table and the count disagree.
            flash.state.mapped.fetch_add(tables.apply(changes)? as u64, SeqCst);
            tables.entries()
        })?;
        self.last_commit.note(changes, entries);
        self.changed = true;
        Ok(())
    }

    /// Drops what is mapped in `extents`, because the home file is current there.
    pub fn forget(&mut self, extents: impl IntoIterator<Item = Extent>) -> Result<()> {
        if self.flash().is_empty() {
            return Ok(());
        }
        self.apply(&extents.into_iter().map(Change::Forget).collect::<Vec<_>>())
    }

    /// Drops whole segments of clean data.
    pub(super) fn evict(&mut self, segments: &[u32]) -> Result<()> {
        if segments.is_empty() {
            return Ok(());
        }
        let mut held = Vec::new();
        self.flash().with_tables(|tables| {
            tables.for_each_mapping(|mapping| {
                held.extend(segments.contains(&mapping.record.segment).then_some(mapping.extent))
            })
        })?;
        self.forget(held)?;
        self.writer.remove(&self.store.flash, segments)
    }

    /// Drops all clean data. Its extents stay critical, and can be fetched again.
    pub fn drop_clean(&mut self) -> Result<()> {
        let flash = &self.store.flash;
        if flash.is_empty() || flash.undrained_bytes() > 0 {
            return Ok(());
        }
        flash.with_tables(|tables| {
            let mut extents = Vec::new();
            tables.for_each_mapping(|mapping| mapping.extent.append_to(&mut extents))?;
            tables.clear_mappings()?;
            flash.state.mapped.store(0, SeqCst);
            tables.mark_critical(&extents)
        })?;
        self.changed = true;
        self.reclaim()
    }

    /// Drops clean data if the home file has changed, and returns whether it has.
    pub fn revalidate(&mut self) -> Result<bool> {
        let stamp = self.store.home.stamp()?;
        if stamp == self.stamp {
            return Ok(false);
        }
        self.drop_clean()?;
        (self.stamp, self.trusted_from) = (stamp, Moment::now().after(stamp.blind_time()));
        Ok(true)
    }

    /// The home file that clean data is a copy of.
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// Only what is read from this moment on may be kept as clean data.
    pub fn trusted_from(&self) -> Moment {
        self.trusted_from
    }

    /// Notes extents that should be here and are not.
    pub fn mark_critical(&mut self, extents: &[Extent]) -> Result<()> {
        if !extents.is_empty()
            && self.flash().with_tables(|tables| tables.entries())? < self.most_entries / 2
        {
            self.flash().with_tables(|tables| tables.mark_critical(extents))?;
            self.changed = true;
        }
        Ok(())
    }

    /// Takes some critical extents off the table, for the caller to fetch.
    pub fn take_critical(&mut self, bytes: u64) -> Result<Vec<Extent>> {
        let extents = self.flash().with_tables(|tables| tables.take_critical(16, bytes))?;
        self.changed |= !extents.is_empty();
        Ok(extents)
    }

    /// Gives up the segments that nothing maps to.
    pub fn reclaim(&mut self) -> Result<()> {
        let mut live = HashSet::new();
        self.flash().with_tables(|tables| {
            tables.for_each_mapping(|mapping| _ = live.insert(mapping.record.segment))?;
            let counted = !self.flash().is_empty();
            assert_eq!(!live.is_empty(), counted, "the mapping table and its count disagree");
            Ok(())
        })?;
        let mut dead = self.writer.segments();
        dead.retain(|segment| !live.contains(segment));
        if self.last_commit.stands() && live.is_empty() {
            self.commit()?;
        } else if self.last_commit.stands() && !dead.is_empty() && self.commit().is_err() {
            // The journal that stands still needs them. The next sync meets the failure again.
            return Ok(());
        }
        if let Err(error) = self.writer.remove(&self.store.flash, &dead) {
            self.flash().give_up(&error);
        }
        Ok(())
    }

    /// Makes all that this tier holds durable, and findable by every later open.
    pub fn commit(&mut self) -> Result<()> {
        self.check_conflict()?;
        if self.store.home.is_unsynced() {
            // A file server may date this owner's writes only now.
            let synced = self.store.home.sync();
            self.note_own_change(|size| size..=size);
            synced?;
        }
        self.store.home.sync()?;
        self.commit_on(Occasion::Sync)?;
        self.check_conflict()
    }

    /// Commits as well as it can be done while the home file system is failing.
    pub fn rescue(&mut self) -> Result<()> {
        // Data that was drained and may not be durable is still in the journal that stands.
        match self.store.home.sync() {
            Err(error) if self.last_commit.stands() => Err(error),
            _ => self.commit_on(Occasion::Rescue),
        }
    }

    fn commit_on(&mut self, occasion: Occasion) -> Result<()> {
        let store = self.store.clone();
        let flash = &store.flash;
        let bytes = flash.undrained_bytes();
        if bytes > 0 || self.last_commit.stands() {
            self.follow_renames();
        }
        if bytes == 0 {
            self.set_watch(Watch::Off);
            self.last_commit.withdraw()?;
            flash.state.committed.store(false, SeqCst);
            self.note_commit_failure();
            return Ok(());
        }
        self.writer.sync(flash).inspect_err(|error| flash.give_up(error))?;
        self.revalidate()?;
        // A stamp that this owner has not checked could hide another program's change.
        let stamp = match self.watch {
            Watch::Off => self.stamp,
            Watch::Expecting(known) | Watch::Conflict(known) => known,
        };
        let table = || {
            let mut changes = Vec::new();
            flash.with_tables(|tables| {
                tables.for_each_mapping(|mapping| changes.push(Change::Map(mapping)))
            })?;
            Ok(changes)
        };
        flash.state.committed.store(true, SeqCst);
        self.last_commit
            .make(stamp, bytes, occasion, table)
            .inspect_err(|_| self.note_commit_failure())?;
        // Any write after we return must show in the stamp.
        std::thread::sleep(self.trusted_from.since(Moment::now()));
        Ok(())
    }

    /// Leaves the entry for the next open. Undrained data must have been committed.
    pub fn close(mut self) {
        if let Err(error) = self.leave() {
            self.flash().give_up(&error);
        }
    }

    /// Only a tier that has failed may have files that the owner does not know of.
    fn remove_all(&mut self) -> Result<()> {
        if !self.flash().is_usable() {
            return self.entry.sweep(|_| false);
        }
        self.writer.remove(&self.store.flash, &self.writer.segments())?;
        self.entry.remove_clean_remains()
    }

    fn leave(&mut self) -> Result<()> {
        if self.last_commit.stands() {
            return self.writer.finish(&self.store.flash);
        }
        if self.has_files {
            self.follow_renames();
            Marker::remove_leftovers(self.last_commit.home(), &self.entry)?;
        }
        self.revalidate()?;
        if self.flash().state.thinned.load(SeqCst) {
            self.changed = true;
            self.reclaim()?;
        }
        let flash = &self.store.flash;
        let worth_keeping = flash.is_usable()
            && flash.undrained_bytes() == 0
            && flash.with_tables(|tables| tables.entries())? > 0;
        if !worth_keeping {
            return if self.has_files { self.remove_all() } else { Ok(()) };
        }
        self.writer.finish(flash)?;
        if self.changed {
            let (saved, path) =
                (flash.with_tables(|tables| tables.save())?, self.entry.file(TABLES));
            let mut file = area::private_file()
                .create(true)
                .truncate(true)
                .open(&path)
                .context("create", &path)?;
            std::io::Write::write_all(&mut file, &saved).context("write", &path)?;
            let count =
                |heads: Heads| flash.with_tables(|tables| heads.count(tables, self.stamp.size));
            let lifted = flash.heads().map(count).transpose()?;
            let content =
                Content::Clean { stamp: self.stamp, tables_crc: crc32fast::hash(&saved), lifted };
            Manifest::write(&self.entry, self.last_commit.home(), content, Durability::Expendable)?;
        }
        Ok(())
    }
}
