//! NFS, and any other file system whose clients cache pages, attributes and missing names.
//!
//! A Linux client drops what it has cached of a file when it takes any lock on it, and writes back
//! when it releases one. ROMIO's `nfs:` driver locks around each read and write for that reason, and
//! so does this. The locks lie beyond any request: the bytes themselves may be locked by the rank
//! that is waiting for them, in atomic mode or while gaps are filled.

mod stale_pages;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use rustix::fs::{AtFlags, CWD, StatxFlags, linkat, statx};

use super::{FileSystem, mount};
use crate::extent::Extent;
use crate::signals;
use crate::store::lock::{self, Kind};

/// One byte for each page of the file. The rest of a larger file counts as the last page.
const PAGE_LOCKS: Extent = Extent::new(Extent::USABLE + (1 << 39), 1 << 38);
/// Locked for the sake of the side effects alone.
const ANY_LOCK: Extent = Extent::new(PAGE_LOCKS.offset + PAGE_LOCKS.len, 1);

/// Threads that share a descriptor share its locks, so they take turns. Descriptors share these.
static TURNS: [Mutex<()>; 64] = [const { Mutex::new(()) }; _];

pub struct Nfs;

/// The locks of all pages from the first to the last that `runs` change only in part.
fn partial_page_locks(runs: &mut dyn Iterator<Item = Extent>, page: u64) -> Option<Extent> {
    let edges = runs.flat_map(|run| [run.offset, run.end()]).filter(|edge| edge % page != 0);
    let locks = edges.map(|edge| PAGE_LOCKS.offset + (edge / page).min(PAGE_LOCKS.len - 1));
    let (first, last) =
        locks.fold((u64::MAX, 0), |(first, last), at| (first.min(at), last.max(at)));
    (first <= last).then(|| Extent::between(first, last + 1))
}

/// Gets the attributes from the server. NFS writes back first, and drops pages that are out of date.
fn fetch_attributes(file: &File) {
    /// Each further try needs another thread's answer to have come in between.
    const TRIES: usize = 16;
    let size = |sync| {
        statx(file, "", AtFlags::EMPTY_PATH | sync, StatxFlags::BASIC_STATS).map(|it| it.stx_size)
    };
    // FUSE keeps the first of two answers that overlap in time, and reads end at the size that it kept.
    let is_kept = |_| size(AtFlags::STATX_FORCE_SYNC) == size(AtFlags::STATX_DONT_SYNC);
    let _ = (0..TRIES).any(is_kept);
}

/// For a mount with these `options`. `local_lock=flock` leaves `fcntl` locks with the server.
fn are_locks_global(options: &[String]) -> bool {
    !options.iter().any(|it| ["nolock", "local_lock=all", "local_lock=posix"].contains(&&**it))
}

impl FileSystem for Nfs {
    fn magic(&self) -> Option<u32> {
        Some(0x6969)
    }

    fn has_global_locks(&self, file: &File) -> bool {
        mount::options(file).is_some_and(|options| are_locks_global(&options))
    }

    fn is_coherent(&self) -> bool {
        false
    }

    fn revalidate(&self, file: &File, extent: Extent) {
        // A descriptor that cannot read can have only the second kind.
        let try_as = |kind| lock::try_set(file, ANY_LOCK, kind);
        if try_as(Kind::Shared).or_else(|_| try_as(Kind::Exclusive)).unwrap_or(false) {
            let _ = lock::set(file, ANY_LOCK, Kind::Released);
        }
        // These two serve where there is no lock manager, and for FUSE, whose locks have no such effect.
        fetch_attributes(file);
        if !extent.is_empty() {
            stale_pages::drop_in(file, extent);
        }
    }

    fn write_through(
        &self,
        file: &File,
        runs: &mut dyn Iterator<Item = Extent>,
        write: &mut dyn FnMut(),
    ) {
        // A client may write back the whole of a page, and so undo another host's part of it.
        let pages = partial_page_locks(runs, rustix::param::page_size() as u64);
        let _turn = pages.map(|pages| {
            let (signals, turn) =
                (signals::defer(), &TURNS[file.as_raw_fd() as usize % TURNS.len()]);
            let turn = turn.lock().unwrap_or_else(PoisonError::into_inner);
            // A client that is left to wait by itself may ask again only after seconds.
            if lock::set_by_trying(file, pages, Kind::Exclusive).is_err() {
                fetch_attributes(file);
            }
            (turn, signals)
        });
        write();
        // GlusterFS writes back before a `stat`, and not before an unlock. A write that fails only
        // now is reported by the next sync or close.
        fetch_attributes(file);
        let _ = lock::set(file, pages.unwrap_or(ANY_LOCK), Kind::Released);
    }

    fn revalidate_name(&self, path: &Path) {
        let directory = Path::new(".").join(path.parent().unwrap_or(path));
        // NFS keeps a directory's names for as long as it takes the directory for unchanged.
        // Opening it asks the server on any kernel, and `statx` needs no right to read it.
        drop(File::open(&directory));
        let _ = statx(CWD, &directory, AtFlags::STATX_FORCE_SYNC, StatxFlags::BASIC_STATS);
        // FUSE looks a name up anew before it creates it. No link to a directory can ever be made.
        let _ = linkat(CWD, &directory, CWD, path, AtFlags::SYMLINK_FOLLOW);
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_FORCE_SYNC;
        let _ = statx(CWD, path, flags, StatxFlags::BASIC_STATS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn locked(runs: &[(u64, u64)]) -> Option<std::ops::Range<u64>> {
        let mut runs = runs.iter().map(|&(offset, len)| Extent::new(offset, len));
        let locks = partial_page_locks(&mut runs, 4096)?;
        Some(locks.offset - PAGE_LOCKS.offset..locks.end() - PAGE_LOCKS.offset)
    }

    #[test]
    fn locks_are_global_unless_an_option_keeps_fcntl_locks_on_the_host() {
        let with = |option: &str| are_locks_global(&["rw".into(), option.into()]);
        assert_eq!(["vers=3", "local_lock=none", "local_lock=flock"].map(with), [true; 3]);
        assert_eq!(["nolock", "local_lock=all", "local_lock=posix"].map(with), [false; 3]);
    }

    #[test]
    fn only_pages_that_are_written_in_part_need_a_lock() {
        assert_eq!(locked(&[(0, 8192), (40960, 4096)]), None);
        assert_eq!(locked(&[(0, 8193)]), Some(2..3));
        assert_eq!(locked(&[(4100, 8), (40960, 10)]), Some(1..11));
        assert_eq!(locked(&[(Extent::USABLE - 9, 2)]), Some(PAGE_LOCKS.len - 1..PAGE_LOCKS.len));
    }
}
