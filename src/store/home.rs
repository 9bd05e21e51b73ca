//! The home file, ordinary or placed, written in as few and as orderly calls as possible.

use std::fs::{File, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use rustix::fs::{OFlags, SeekFrom};
use rustix::io::Errno;

use super::backdating::Backdating;
use super::backend::{Backend, Dispatch, OnStored, PlainFile};
use super::exclusion::Exclusion;
use super::figures::{Distance, Figures};
use super::file_system::{self, FileSystem};
use super::meter::{Given, Meters, Pace};
use super::page_cache::DirtyRange;
use super::placed::Placed;
use super::write_back::Rejections;
use super::{Access, Facts, HomeFile, Stamp, descriptor, lock, mapped, names, vectored};
use crate::error::{Context, Error, Result};
use crate::extent::{Extent, Operation, Striping};
use crate::settings::{Drain, HomeType, Settings, Switch};
use crate::shm::{Arena, Shared, largest_file};
use crate::signals;
use crate::span::{Piece, reach, runs, total_bytes};
use crate::stats::{Stats, Tier};
use crate::store::io_pool;

const MOST_LANES: u64 = 16;
/// A fast placed file moves this much in less time than it takes to wake a thread for each part.
const WORTH_THREADS: u64 = 1 << 20;

pub struct Home {
    pub(super) access: Access,
    /// For draining what a read-only open has adopted.
    reopened: OnceLock<File>,
    pub striping: Striping,
    pub meters: Meters,
    pub rejections: Rejections,
    /// The file can have this size, as far as this process can tell without writing it.
    possible_size: AtomicU64,
    /// Whether this process has changed the file since its last sync.
    unsynced: AtomicBool,
    syncing: Mutex<()>,
    /// After a failed `fsync` the kernel drops the pages, and the next would claim success.
    failed_sync: OnceLock<Error>,
    /// What the kind of its file system suggests.
    kind: Pace,
    page_cache: bool,
    pub(super) file_system: &'static dyn FileSystem,
    /// Whether the backend is an ordinary file whose client holds writes back until it is told.
    pub(super) is_written_back: bool,
    pub(super) backdating: Backdating,
    pub(super) size_at_open: u64,
    pub(super) dirty: Shared<DirtyRange>,
    pub(super) exclusion: Exclusion,
    pub(super) gap_buffer: Mutex<Vec<u8>>,
    pub(super) stats: Arc<Stats>,
}

impl Home {
    pub(super) fn new(
        arena: &mut Arena,
        access: Access,
        settings: &Settings,
        stats: Arc<Stats>,
    ) -> Result<Home> {
        let striping = access.placed().map_or(settings.home_striping(), Placed::striping);
        let given = Given { startup: settings.hdd_startup, bandwidth: settings.hdd_bandwidth };
        let (kind, size) = access.facts.map_or((Pace::LikelySlow, 0), |it| (it.pace, it.size));
        let file_system = file_system::of(access.facts.map_or(HomeType::Posix, |it| it.home_type));
        // Where each request also takes locks on a server, none is ever fast.
        let kind = if file_system.is_coherent() { kind } else { Pace::AlwaysSlow };
        let page_cache =
            settings.page_cache.map_or(kind == Pace::LikelyFast, |it| it == Switch::On);
        let read = given.pace(striping.servers).unwrap_or(kind);
        // A page cache takes writes at the speed of memory, whatever the disks' figures are. Only
        // a sync that need not wait for the disks could gain from flash.
        let is_absorbed = page_cache && settings.drain != Drain::Lazy;
        let write = if is_absorbed { Pace::AlwaysFast } else { read };
        let meters = Meters::new(arena, striping, Figures::DISK, given, [read, write])?;
        Ok(Home {
            file_system,
            is_written_back: !file_system.is_coherent() && access.placed().is_none(),
            backdating: Backdating::default(),
            access,
            reopened: OnceLock::new(),
            striping,
            meters,
            rejections: Rejections::new(arena)?,
            possible_size: AtomicU64::new(largest_file().min(i32::MAX as u64)),
            unsynced: AtomicBool::new(false),
            syncing: Mutex::default(),
            failed_sync: OnceLock::new(),
            kind,
            page_cache,
            size_at_open: size,
            dirty: arena.shared()?,
            exclusion: Exclusion::default(),
            gap_buffer: Mutex::default(),
            stats,
        })
    }

    pub fn path(&self) -> &Path {
        self.access.path()
    }

    pub fn facts(&self) -> Option<Facts> {
        self.access.facts
    }

    /// The number that a job marker knows this open by.
    pub fn open_id(&self) -> u64 {
        self.access.open_id
    }

    pub fn is_readable(&self) -> bool {
        self.access.is_readable()
    }

    pub fn is_writable(&self) -> bool {
        self.access.is_writable()
    }

    pub(super) fn is_placed(&self) -> bool {
        self.access.placed().is_some()
    }

    /// Whether the kernel caches the file, reads it ahead and writes it back by itself.
    pub fn has_page_cache(&self) -> bool {
        self.page_cache
    }

    fn is_local(&self) -> bool {
        matches!(self.kind, Pace::AlwaysFast | Pace::LikelyFast)
    }

    pub(super) fn if_open(&self) -> Option<&File> {
        self.access.if_open()
    }

    pub(super) fn file(&self) -> Result<&File> {
        self.access.open(OFlags::empty())
    }

    pub(super) fn file_to_write(&self) -> Result<&File> {
        if self.is_writable() {
            return self.file();
        }
        if let Some(file) = self.reopened.get() {
            return Ok(file);
        }
        let alias = descriptor::alias(self.file()?);
        let file = File::options().read(true).write(true).open(alias);
        let file = file.context("drain", self.path())?;
        Ok(self.reopened.get_or_init(|| file))
    }

    pub(super) fn with_backend<T>(
        &self,
        descriptor: fn(&Home) -> Result<&File>,
        work: impl FnOnce(&dyn Backend) -> Result<T>,
    ) -> Result<T> {
        match self.access.placed() {
            Some(placed) => work(placed),
            None => work(&PlainFile { file: descriptor(self)?, path: self.path() }),
        }
    }

    pub(super) fn dispatch(&self, operation: Operation, bytes: u64) -> Dispatch {
        let is_quick = self.meters.of(operation).is_fast() && bytes < WORTH_THREADS;
        if is_quick { Dispatch::InTurn } else { Dispatch::AtOnce }
    }

    pub(super) fn descriptor(&self) -> Result<&File> {
        self.access.descriptor().map_or_else(|| self.file(), Ok)
    }

    pub fn metadata(&self) -> Result<Metadata> {
        self.file_system.metadata(self.descriptor()?).context("examine", self.path())
    }

    /// The file's name now, unless it has been deleted or has gone out of reach.
    pub fn present_path(&self) -> Option<PathBuf> {
        names::of_open(self.descriptor().ok()?, self.path())
    }

    /// The same, if it holds in other processes too.
    pub fn lasting_path(&self) -> Option<PathBuf> {
        self.present_path().filter(|path| path.is_absolute() && !path.starts_with("/proc"))
    }

    /// The name that it has now, or else the one that it was opened by.
    pub fn name(&self) -> PathBuf {
        self.present_path().unwrap_or_else(|| self.path().into())
    }

    /// A marker lies beside one name, so a file must have exactly one for its data to wait anywhere.
    pub fn has_one_name(&self) -> bool {
        self.metadata().is_ok_and(|file| file.nlink() == 1)
    }

    /// Whether the file's last name has gone, here or on another host.
    pub fn is_deleted(&self) -> bool {
        match self.descriptor().map(|file| self.file_system.metadata(file)) {
            Ok(Ok(file)) => file.nlink() == 0,
            Ok(Err(error)) => {
                matches!(error.kind(), ErrorKind::NotFound | ErrorKind::StaleNetworkFileHandle)
            }
            Err(_) => false,
        }
    }

    /// The open file, for the SSD tier to look up.
    pub fn identify(&self) -> Result<HomeFile<'_>> {
        Ok(HomeFile::opened(self.descriptor()?, &self.access))
    }

    /// Fails if a write that ends at `end` is bound to. The call that makes it is then the one to
    /// fail, as with `ufs:`. A file server's own limit shows only when the data gets there.
    pub fn check_size(&self, end: u64) -> Result<()> {
        if end <= self.possible_size.load(Relaxed) || self.access.placed().is_some() {
            return Ok(());
        }
        let limit = largest_file();
        // A seek is refused beyond the largest size that the file system allows.
        let is_possible = |&size: &u64| {
            let refuses = |file| rustix::fs::seek(file, SeekFrom::Start(size)) == Err(Errno::INVAL);
            size <= limit && !self.access.if_open().is_some_and(refuses)
        };
        let size = [end.saturating_mul(2).min(limit).max(end), end].into_iter().find(is_possible);
        let size = size.ok_or(Errno::FBIG).context("write", self.path())?;
        self.possible_size.fetch_max(size, Relaxed);
        Ok(())
    }

    /// Tries one plain call for all of `piece` on a fast home, and returns whether that did it.
    #[inline(always)]
    pub fn try_at_once(&self, operation: Operation, piece: Piece<'_>) -> Result<bool> {
        let (allowed, action) = match operation {
            Operation::Read => (self.is_readable(), "read"),
            Operation::Write => (self.is_writable(), "write"),
        };
        if !allowed || self.access.placed().is_some() || self.is_written_back {
            return Ok(false);
        }
        let (file, meter) = (self.file()?, self.meters.of(operation));
        let call = || meter.time_locally(piece.bytes(), || vectored::once(operation, file, piece));
        let outcome = match operation {
            Operation::Read => call(),
            Operation::Write => {
                let outcome = self.exclusion.under_lease(file, piece.extent(), call);
                self.unsynced.store(true, SeqCst);
                outcome
            }
        };
        let whole = outcome.context(action, self.path())?;
        if whole {
            self.stats.moved(operation, Tier::Home, piece.bytes(), [piece.extent()]);
        }
        Ok(whole)
    }

    /// For a process that is ending. It takes no lock and, for an ordinary file, allocates nothing.
    /// Nobody is left to hear of a failure.
    pub fn write_at_exit(&self, piece: Piece<'_>) {
        let file = self.if_open().filter(|_| !self.is_placed());
        file.inspect(|file| self.file_system.revalidate(file, Extent::default()));
        if !file.is_some_and(|file| vectored::once(Operation::Write, file, piece).unwrap_or(true)) {
            let _ = self.write_in_order(&[piece], &|_| {});
        }
        file.inspect(|file| self.file_system.revalidate(file, Extent::default()));
    }

    pub fn stamp(&self) -> Result<Stamp> {
        let stamp = Stamp::of(&self.metadata()?);
        Ok(Stamp { size: self.access.placed().map_or(Ok(stamp.size), Placed::size)?, ..stamp })
    }

    pub(super) fn count(
        &self,
        operation: Operation,
        bytes: u64,
        on_flash: u64,
        extents: impl IntoIterator<Item = Extent>,
    ) {
        self.stats.moved(operation, Tier::Home, bytes - on_flash, extents);
        if on_flash > 0 {
            self.stats.moved(operation, Tier::Flash, on_flash, []);
        }
    }

    /// Makes one timed request of `pieces`.
    pub(super) fn write_timed(
        &self,
        pieces: &[Piece<'_>],
        distance: Option<Distance>,
        stored: OnStored<'_>,
    ) -> Result<()> {
        let Some(first) = pieces.first() else { return Ok(()) };
        let extent = Extent::new(first.offset, total_bytes(pieces));
        let dispatch = self.dispatch(Operation::Write, extent.len);
        let on_flash = self.with_backend(Home::file_to_write, |backend| {
            let write = || backend.write(pieces, dispatch, stored);
            let outcome = match self.is_written_back {
                true => write(),
                false => self.meters.write.time(extent, distance, write).0,
            };
            self.unsynced.store(true, SeqCst);
            outcome
        })?;
        self.count(Operation::Write, extent.len, on_flash, runs(pieces).map(reach));
        Ok(())
    }

    /// A rank's own write of the sorted `pieces`. It skips the gaps between them.
    pub fn write(&self, pieces: &[Piece<'_>]) -> Result<()> {
        let write = || self.writing_through(pieces, || self.write_in_order(pieces, &|_| {}));
        match self.is_placed() {
            true => write(),
            false => self.exclusion.under_lease(self.file_to_write()?, reach(pieces), write),
        }
    }

    pub(super) fn write_in_order(&self, pieces: &[Piece<'_>], stored: OnStored<'_>) -> Result<()> {
        match self.access.placed() {
            Some(_) => self.write_timed(pieces, None, stored),
            None => mapped::groups(pieces).try_for_each(|(group, dense)| {
                // Only a local file system has one page cache for all who write the file.
                if dense && self.is_local() {
                    self.write_dense(group, stored)
                } else {
                    self.write_runs(group, stored)
                }
            }),
        }
    }

    fn write_runs(&self, pieces: &[Piece<'_>], stored: OnStored<'_>) -> Result<()> {
        runs(pieces).try_for_each(|run| self.write_timed(run, None, stored))
    }

    fn write_dense(&self, group: &[Piece<'_>], stored: OnStored<'_>) -> Result<()> {
        let [first, inner @ .., last] = group else { return self.write_runs(group, stored) };
        // The last piece gives the file its size, and the first, afterwards, its time.
        self.write_timed(&[*last], None, stored)?;
        let file = File::options().read(true).write(true).open(descriptor::alias(self.file()?));
        match file.and_then(|file| mapped::write(&file, inner)) {
            Ok(()) => {
                runs(inner).map(reach).for_each(stored);
                self.count(Operation::Write, total_bytes(inner), 0, runs(inner).map(reach));
            }
            Err(_) => self.write_runs(inner, stored)?,
        }
        self.write_timed(&[*first], None, stored)
    }

    /// Writes sorted, disjoint `pieces` so that every server is busy and sees its own in order.
    pub(super) fn write_sorted(&self, pieces: &[Piece<'_>], stored: OnStored<'_>) -> Result<()> {
        let Striping { servers, stripe } = self.striping;
        let (bytes, count) = (total_bytes(pieces), runs(pieces).count() as u64);
        let lanes = match servers {
            // Each part is a lane already.
            _ if self.access.placed().is_some() => 1,
            // A long run reaches every server by itself, and a second one would only disturb it.
            _ if count < 2 || bytes / count >= servers * stripe / 2 => 1,
            _ if self.meters.write.is_fast() => 1,
            // With the shape unknown, order is worth more than depth unless each run seeks anyway.
            1 if bytes >= reach(pieces).len / 16 => 1,
            1 => MOST_LANES / 2,
            // Lanes would cut the runs at each stripe, into more calls than they gain.
            _ if bytes >= reach(pieces).len / 2 => 1,
            _ => servers.min(MOST_LANES),
        };
        if lanes == 1 {
            return self.write_in_order(pieces, stored);
        }
        let cut: Vec<Piece<'_>> = pieces.iter().flat_map(|piece| piece.cut(stripe)).collect();
        let lane_of = |piece: &Piece<'_>| {
            (piece.offset / stripe % if servers > 1 { servers } else { lanes } % lanes) as usize
        };
        let short = bytes / count < stripe;
        let together = |a: &Piece<'_>, b: &Piece<'_>| {
            a.end() == b.offset && !(short && b.offset.is_multiple_of(stripe))
        };
        let mut queues = vec![Vec::new(); lanes as usize];
        let mut previous_end = u64::MAX;
        for run in cut.chunk_by(together) {
            queues[lane_of(&run[0])].push((run, Distance::between(previous_end, run[0].offset)));
            previous_end = reach(run).end();
        }
        queues.retain(|queue| !queue.is_empty());
        io_pool::each(queues, |queue| {
            queue
                .into_iter()
                .try_for_each(|(run, distance)| self.write_timed(run, Some(distance), stored))
        })
    }

    /// Makes this process's changes durable.
    pub fn sync(&self) -> Result<()> {
        let sync = || self.with_backend(Home::file_to_write, |backend| backend.sync());
        // Or a second thread would return while the first one's sync is still under way.
        let (_signals, _turn) = (signals::defer(), self.syncing.lock());
        self.forget_dirty_pages();
        if self.unsynced.swap(false, SeqCst)
            && let Err(error) = sync()
        {
            self.failed_sync.get_or_init(|| error);
        }
        self.failed_sync.get().cloned().map_or(Ok(()), Err)
    }

    /// Makes a change of the file's times durable.
    pub(super) fn sync_times(&self) -> Result<()> {
        self.unsynced.store(true, SeqCst);
        self.sync()
    }

    /// Reports what a network file system only reports at close, and keeps the file open.
    pub fn flush(&self) -> Result<()> {
        if !self.unsynced.load(SeqCst) {
            return Ok(());
        }
        if self.access.placed().is_some() {
            // The description's time is the only one that `make` or a backup sees.
            let _ = self.file_to_write()?.set_modified(std::time::SystemTime::now());
        }
        self.with_backend(Home::file_to_write, |backend| backend.flush())
    }

    pub fn resize(&self, size: u64) -> Result<()> {
        self.unsynced.store(true, SeqCst);
        // A client does not pass on the size that it takes the file to have already.
        self.revalidate(Extent::default())?;
        self.with_backend(Home::file, |backend| backend.resize(size))
    }

    /// Allocates the first `size` bytes. Nothing else may be writing the file.
    pub fn preallocate(&self, size: u64) -> Result<()> {
        self.unsynced.store(true, SeqCst);
        // Where it has to write zeros, they start at the end of the file and must reach the server.
        self.revalidate(Extent::default())?;
        self.with_backend(Home::file, |backend| backend.preallocate(size))?;
        self.revalidate(Extent::default())
    }

    /// Returns once no write to the file that had begun before this call is still under way.
    pub fn await_writers(&self) {
        if let Ok(file) = self.file() {
            descriptor::await_writers(file, self.is_local());
        }
    }

    /// Whether this process has changed the file since its last sync.
    pub fn is_unsynced(&self) -> bool {
        self.unsynced.load(SeqCst)
    }

    /// Takes the lock on `extent` that ROMIO takes in atomic mode, and while it fills gaps.
    pub fn lock(&self, extent: Extent, operation: Operation) -> Result<lock::Held<'_>> {
        let kind = match operation {
            Operation::Read if self.is_readable() => lock::Kind::Shared,
            _ => lock::Kind::Exclusive,
        };
        lock::hold(self.file()?, extent, kind).context("lock", self.path())
    }
}
