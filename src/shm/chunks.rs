//! A long range of an arena, of which each process maps only as much as is in use.
//!
//! It is cut into chunks, which are mapped from the first on, and stay so. Neighbours need not lie
//! side by side in the address space.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use super::region::{Region, punch_hole};
use crate::{logging, signals};

/// Between tries of a mapping that cannot be done without.
const PAUSE: Duration = Duration::from_millis(100);

static MAPPED_BYTES: AtomicU64 = AtomicU64::new(0);

/// What all chunks take of this process's address space.
pub(super) fn mapped_bytes() -> u64 {
    MAPPED_BYTES.load(Relaxed)
}

pub(super) struct Chunks {
    file: Weak<File>,
    /// Without it, nothing can be mapped once the arena has gone.
    kept: Option<Arc<File>>,
    range: Range<u64>,
    chunk: usize,
    /// Null for those that are not mapped.
    starts: Box<[AtomicPtr<u8>]>,
    mapped: AtomicUsize,
    /// In order. Each holds whole chunks.
    regions: Mutex<Vec<Arc<Region>>>,
}

impl Chunks {
    /// `range` of `file`, with nothing mapped. `chunk` is a number of bytes, in whole pages.
    pub fn new(file: &Arc<File>, keep_file: bool, range: Range<u64>, chunk: usize) -> Chunks {
        let count = (range.end - range.start).div_ceil(chunk as u64);
        Chunks {
            file: Arc::downgrade(file),
            kept: keep_file.then(|| file.clone()),
            range,
            chunk,
            starts: (0..count).map(|_| AtomicPtr::default()).collect(),
            mapped: AtomicUsize::new(0),
            regions: Mutex::default(),
        }
    }

    /// In the arena.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    pub fn count(&self) -> usize {
        self.starts.len()
    }

    pub fn mapped(&self) -> usize {
        self.mapped.load(Acquire)
    }

    pub fn can_map_later(&self) -> bool {
        self.kept.is_some()
    }

    /// `None` if `chunk` is not mapped.
    #[inline]
    pub fn start(&self, chunk: usize) -> Option<*mut u8> {
        Some(self.starts[chunk].load(Acquire)).filter(|start| !start.is_null())
    }

    fn with_regions<T>(&self, work: impl FnOnce(&mut Vec<Arc<Region>>) -> T) -> T {
        // The mover needs this lock too.
        let _signals = signals::defer();
        work(&mut self.regions.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Makes sure that the first `count` chunks are mapped, or all that there are.
    pub fn map(&self, count: usize) -> io::Result<()> {
        if count.min(self.count()) <= self.mapped() {
            return Ok(());
        }
        self.with_regions(|regions| {
            let [start, end] = [self.mapped(), count]
                .map(|chunks| self.range.end.min(self.range.start + (chunks * self.chunk) as u64));
            if start < end {
                let file = self.file.upgrade().ok_or(io::ErrorKind::NotFound)?;
                self.add(regions, Region::map(&file, start, (end - start) as usize)?);
            }
            Ok(())
        })
    }

    /// Takes a `region` of the whole range, which was mapped in another way.
    pub fn adopt(&self, region: Region) {
        self.with_regions(|regions| self.add(regions, region));
    }

    fn add(&self, regions: &mut Vec<Arc<Region>>, region: Region) {
        let (first, len) = (self.mapped(), region.span().len());
        for (start, at) in self.starts[first..].iter().zip((0..len).step_by(self.chunk)) {
            start.store(region.start().wrapping_add(at), Release);
        }
        MAPPED_BYTES.fetch_add(len as u64, Relaxed);
        regions.push(Arc::new(region));
        self.mapped.store(first + len.div_ceil(self.chunk), Release);
    }

    /// The start of a `chunk` that holds data already. With no address space for it, the only way to
    /// lose nothing is to wait for some.
    pub fn insist_on(&self, chunk: usize) -> *mut u8 {
        while let Err(error) = self.map(chunk + 1) {
            logging::warn_once(format!(
                "cannot map shared memory that is in use: {error}; waiting until `ulimit -v` is \
                 raised or the program frees memory"
            ));
            std::thread::sleep(PAUSE);
        }
        self.start(chunk).expect("it was just mapped")
    }

    /// The region that has the mapped `bytes`, which lie in one chunk, and their place in it.
    pub fn region_of(&self, bytes: Range<usize>) -> (Arc<Region>, Range<usize>) {
        let at = self.range.start + bytes.start as u64;
        let region = self.with_regions(|regions| {
            regions[regions.partition_point(|region| region.offset() <= at) - 1].clone()
        });
        let start = (at - region.offset()) as usize;
        (region, start..start + bytes.len())
    }

    /// Frees the whole pages of a range that nobody is using.
    pub fn free(&self, bytes: Range<usize>) {
        let page = rustix::param::page_size();
        let bytes = bytes.start.next_multiple_of(page)..bytes.end - bytes.end % page;
        let range = self.range.start + bytes.start as u64..self.range.start + bytes.end as u64;
        match &self.kept {
            _ if bytes.is_empty() => {}
            Some(file) => punch_hole(file, range),
            None => self.with_regions(|all| all.iter().for_each(|it| it.free(range.clone()))),
        }
    }

    /// Takes all pages out of this process's page table.
    pub fn leave(&self) {
        self.with_regions(|regions| regions.clone()).iter().for_each(|region| region.leave());
    }
}

impl Drop for Chunks {
    fn drop(&mut self) {
        let regions = self.regions.get_mut().unwrap_or_else(PoisonError::into_inner);
        MAPPED_BYTES.fetch_sub(regions.iter().map(|it| it.span().len() as u64).sum(), Relaxed);
    }
}
