//! The shared file pointer.
//!
//! On one node it is a number in anonymous memory, changed under a lock. On several, the first
//! node's service keeps it. With no service it is a side file beside the home file, made at the
//! pointer's first use and reached through a descriptor of the directory. So neither a `chdir` nor
//! a rename can make two ranks use different ones.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use bytemuck::{Pod, Zeroable};
use rustix::fs::{
    Advice, AtFlags, FlockOperation, Mode, OFlags, StatxFlags, fadvise, fcntl_lock, openat, statx,
    unlinkat,
};
use rustix::io::{Errno, retry_on_intr};

use super::name::directory_of;
use crate::cluster::Cluster;
use crate::comm::{Comm, Reduction};
use crate::error::{Context, Result, optional};
use crate::limits::file_size::{largest_file, without_signal};
use crate::shm::Handle;

const POINTER_BYTES: u64 = size_of::<u64>() as u64;

/// The anonymous file with the pointers of all opens that this process is rank 0 of.
struct Table {
    file: Arc<File>,
    handle: Handle,
    next_slot: AtomicU64,
}

impl Table {
    fn of_process() -> Result<Arc<Table>> {
        static CURRENT: Mutex<Weak<Table>> = Mutex::new(Weak::new());
        let mut current = CURRENT.lock().unwrap_or_else(PoisonError::into_inner);
        // Slots are not used again, so under `ulimit -f` a table can run out of them.
        let has_room = |table: &Arc<Table>| {
            (table.next_slot.load(SeqCst) + 1) * POINTER_BYTES <= largest_file()
        };
        if let Some(table) = current.upgrade().filter(has_room) {
            return Ok(table);
        }
        let (file, handle) = Handle::create()?;
        let table = Arc::new(Table { file: Arc::new(file), handle, next_slot: AtomicU64::new(0) });
        *current = Arc::downgrade(&table);
        Ok(table)
    }
}

/// What rank 0 tells the others at the open.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Address {
    /// The default if there is a side file.
    table: Handle,
    /// The slot in the table, or else the number in the side file's name.
    number: u64,
}

enum Place {
    /// There is only one rank.
    Private(AtomicU64),
    /// Rank 0 keeps the table open for the others.
    Memory {
        handle: Handle,
        slot: u64,
        table: Option<Arc<Table>>,
    },
    Service {
        cluster: Arc<Cluster>,
        used: AtomicBool,
    },
    /// A program that never uses the pointer does not hear of a failure to open the directory.
    SideFile {
        directory: Result<OwnedFd>,
        number: u64,
    },
}

pub struct SharedPointer {
    place: Place,
    /// The home file's, for messages.
    path: PathBuf,
    /// From this rank's first use.
    opened: Mutex<Option<Arc<File>>>,
}

/// A file's lock belongs to the whole process, and closing any descriptor of the file drops it. So
/// one thread at a time may hold such a lock, or close such a descriptor.
fn exclude_other_threads() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn side_file_name(number: u64) -> String {
    format!(".slacache-pointer-{number:016x}")
}

impl SharedPointer {
    /// Collective. The pointer starts at zero.
    pub fn new(comm: &(dyn Comm + 'static), cluster: &Arc<Cluster>, path: &Path) -> SharedPointer {
        let place = if comm.size() == 1 {
            Place::Private(AtomicU64::new(0))
        } else if cluster.peers().is_some() {
            Place::Service { cluster: cluster.clone(), used: AtomicBool::new(false) }
        } else {
            SharedPointer::agree_on_place(comm, cluster.is_alone(), path)
        };
        SharedPointer { place, path: path.to_owned(), opened: Mutex::new(None) }
    }

    fn agree_on_place(comm: &(dyn Comm + 'static), on_one_node: bool, path: &Path) -> Place {
        let table = (on_one_node && comm.rank() == 0).then(Table::of_process).and_then(Result::ok);
        let mut address = table.as_ref().map_or(Address::default(), |table| Address {
            table: table.handle,
            number: table.next_slot.fetch_add(1, SeqCst),
        });
        if on_one_node {
            comm.broadcast(bytemuck::bytes_of_mut(&mut address), 0);
        }
        if address.table == Handle::default() {
            return Place::SideFile { directory: directory_of(path), number: comm.chance() };
        }
        Place::Memory { handle: address.table, slot: address.number, table }
    }

    fn opened(&self) -> MutexGuard<'_, Option<Arc<File>>> {
        self.opened.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn open_side_file(&self, directory: &OwnedFd, number: u64) -> Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let attempt = || openat(directory, side_file_name(number), flags, Mode::RUSR | Mode::WUSR);
        // GlusterFS may refuse one of two hosts that create a file at once, even without O_EXCL.
        // It also caches a file that is opened while the descriptor that created it is still open.
        let opened = match attempt().map(drop) {
            Ok(()) | Err(Errno::EXIST) => attempt(),
            Err(error) => Err(error),
        };
        opened.map(File::from).context("create the shared pointer's side file beside", &self.path)
    }

    /// Advances the pointer by `value`, or sets it. Returns the old value.
    fn update(&self, advance: bool, value: u64) -> Result<u64> {
        let change = |old: u64| if advance { old.saturating_add(value) } else { value };
        let (_turn, mut opened) = (exclude_other_threads(), self.opened());
        let (file, slot) = match (&self.place, opened.clone()) {
            (Place::Private(value), _) => return Ok(value.swap(change(value.load(SeqCst)), SeqCst)),
            (Place::Service { cluster, used }, _) => {
                used.store(true, SeqCst);
                return Ok(cluster
                    .move_shared_pointer(advance, value)
                    .expect("there is a service"));
            }
            (Place::Memory { slot, .. }, Some(file)) => (file, *slot),
            (Place::Memory { slot, table: Some(table), .. }, None) => (table.file.clone(), *slot),
            (Place::Memory { slot, handle, .. }, None) => (Arc::new(handle.open()?), *slot),
            (Place::SideFile { .. }, Some(file)) => (file, 0),
            (Place::SideFile { directory, number }, None) => {
                let directory = directory.as_ref().map_err(Clone::clone)?;
                (Arc::new(self.open_side_file(directory, *number)?), 0)
            }
        };
        let file = &**opened.insert(file);
        let lock = |how| retry_on_intr(|| fcntl_lock(file, how));
        lock(FlockOperation::LockExclusive).context("lock the shared pointer of", &self.path)?;
        if matches!(self.place, Place::SideFile { .. }) {
            // Not every file system drops the cached size and pages when a lock is taken.
            let _ =
                statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC, StatxFlags::SIZE);
            let _ = fadvise(file, 0, None, Advice::DontNeed);
        }
        let old = without_signal(|| update_at(file, slot * POINTER_BYTES, change));
        lock(FlockOperation::Unlock).context("unlock the shared pointer of", &self.path)?;
        old.context("move the shared pointer of", &self.path)
    }

    /// Returns the value before.
    pub fn advance(&self, etypes: u64) -> Result<u64> {
        self.update(true, etypes)
    }

    /// Advances by every rank's `etypes` in rank order, and returns where this rank's begin.
    /// Collective.
    pub(super) fn advance_in_order(&self, comm: &(dyn Comm + 'static), etypes: u64) -> Result<u64> {
        let all = comm.all_gather(&[etypes]);
        let sum = |ranks: &[u64]| ranks.iter().copied().fold(0, u64::saturating_add);
        let start = (comm.rank() == 0).then(|| self.advance(sum(&all)));
        let start: Result<u64> = comm.share(0, start.as_ref());
        Ok(start?.saturating_add(sum(&all[..comm.rank()])))
    }

    pub fn set(&self, offset: u64) -> Result<()> {
        self.update(false, offset).map(drop)
    }

    /// For every rank, while none uses the pointer. One that nobody has used is zero already.
    pub(super) fn rewind(&self) -> Result<()> {
        let used = match &self.place {
            Place::Private(_) => true,
            Place::Service { used, .. } => used.swap(false, SeqCst),
            _ => self.opened().is_some(),
        };
        if used { self.set(0) } else { Ok(()) }
    }

    /// The same on every rank, if there may be a side file.
    pub fn side_file_number(&self) -> Option<u64> {
        match self.place {
            Place::SideFile { number, .. } => Some(number),
            _ => None,
        }
    }

    /// For every rank, once none uses the pointer any more.
    pub(super) fn remove(&self) {
        let _turn = exclude_other_threads();
        let used = self.opened().take().is_some();
        if let (true, Place::SideFile { directory: Ok(directory), number }) = (used, &self.place) {
            let removed = unlinkat(directory, side_file_name(*number), AtFlags::empty())
                .context("remove the shared pointer's side file beside", &self.path);
            if let Err(error) = optional(removed) {
                tracing::warn!("{error}");
            }
        }
    }

    /// For a file that the program has not closed. Collective.
    pub fn remove_when_all_are_done(&self, comm: &dyn Comm) {
        comm.all_reduce(&mut [0], Reduction::Max);
        self.remove();
    }
}

fn update_at(file: &File, at: u64, change: impl FnOnce(u64) -> u64) -> std::io::Result<u64> {
    let mut bytes = [0; POINTER_BYTES as usize];
    let old = match file.read_exact_at(&mut bytes, at) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => 0,
        read => read.map(|()| u64::from_le_bytes(bytes))?,
    };
    let new = change(old);
    if new != old {
        file.write_all_at(&new.to_le_bytes(), at)?;
    }
    Ok(old)
}
