//! The mapping of a pool of frames, which grows with its use.
//!
//! A frame that one rank has filled must be within every other rank's reach. So a rank under
//! `ulimit -v` maps ahead of the pool's use, and says where its mapping ends. The pool grows only
//! as far as all of those reach, and a mapping that fails therefore costs nothing but memory.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use super::chunks::{Chunks, mapped_bytes};
use super::handle::name;
use super::region::HUGE_PAGE;
use super::{Arena, Shared, Table};
use crate::error::{Context, Result};
use crate::limits::address_space;

/// The bytes of frames in a chunk.
pub const CHUNK: usize = HUGE_PAGE;
/// The bytes that go with them for the stage's bitmaps: twice a bit for each byte, and one for eight.
pub const BITMAP_CHUNK: usize = 2 * (CHUNK / 8 + CHUNK / 64);
/// The shares of `ulimit -v` that all of a process's pools may map: at their opens, and in the end.
/// A rank that makes no request maps no more, so the first pools start large enough without.
const SHARES: (u64, u64) = (16, 4);

static POOLS: AtomicUsize = AtomicUsize::new(0);

/// The pools that this process has, one for each file that is open or draining.
pub fn open_pools() -> usize {
    POOLS.load(Relaxed)
}

pub(super) struct PoolMap {
    pub data: Chunks,
    pub bitmaps: Chunks,
    /// The fewest chunks that the pool can work with.
    least: usize,
    /// For each chunk, the ranks whose reach ends before it.
    ends: Table<AtomicU32>,
    /// The chunks that are beyond some rank's reach.
    barred: Shared<AtomicUsize>,
    /// This rank's reach. All chunks, if it has no limit.
    own_end: AtomicUsize,
}

/// The further chunks that fit in a `share` of the limit. `None` if there is no limit.
fn affordable(share: u64) -> Option<usize> {
    let left = (address_space::limit()? / share).saturating_sub(mapped_bytes());
    Some(left.min(address_space::spare()?) as usize / (CHUNK + BITMAP_CHUNK))
}

impl PoolMap {
    /// For `bytes` of frames, of which it takes `least` to work. Also returns how many have pages.
    pub fn new(arena: &mut Arena, bytes: usize, least: usize) -> Result<(PoolMap, usize)> {
        let count = bytes.max(1).div_ceil(CHUNK);
        // Before the pool, since the creator may yet free pages behind it.
        let (ends, barred) = (arena.atomics(count)?, arena.shared()?);
        let data = arena.chunks(bytes, CHUNK, HUGE_PAGE)?;
        let ready = arena.claim_ready(data.range().start);
        let bitmaps = arena.chunks(count * BITMAP_CHUNK, BITMAP_CHUNK, 1)?;
        let least = least.div_ceil(CHUNK);
        let map = PoolMap { data, bitmaps, least, ends, barred, own_end: AtomicUsize::new(count) };
        POOLS.fetch_add(1, Relaxed);
        let affordable = affordable(SHARES.0);
        let at_once = if map.data.can_map_later() { 0 } else { count };
        map.map(affordable.map_or(at_once, |it| it.max(least))).context("map", name())?;
        if affordable.is_some() && map.mapped() < count {
            map.own_end.store(map.mapped(), Relaxed);
            map.ends[map.mapped()].fetch_add(1, SeqCst);
            map.barred.fetch_max(count - map.mapped(), SeqCst);
        }
        Ok((map, ready))
    }

    fn map(&self, count: usize) -> std::io::Result<()> {
        self.bitmaps.map(count).and_then(|()| self.data.map(count))
    }

    fn mapped(&self) -> usize {
        self.data.mapped()
    }

    /// The bytes that every rank can reach. `None` if that is all of them.
    #[inline]
    pub fn reachable(&self) -> Option<usize> {
        let barred = self.barred.load(Relaxed);
        (barred > 0).then(|| (self.data.count() - barred) * CHUNK)
    }

    /// Maps `chunk`, and as far ahead of the chunks in use as is due. `lock` keeps the pool from
    /// growing while its result lives, and `used` counts those chunks.
    pub fn reach<G>(&self, chunk: usize, used: impl Fn() -> usize, lock: impl FnOnce() -> G) {
        let (count, mapped) = (self.data.count(), self.mapped());
        let has_end = self.own_end.load(Relaxed) < count;
        let wanted = (2 * used().max(chunk + 1)).next_power_of_two().min(count);
        if mapped < wanted && (has_end || mapped <= chunk) && self.data.can_map_later() {
            let affordable = affordable(SHARES.1);
            let outcome = self.map(affordable.map_or(wanted, |more| wanted.min(mapped + more)));
            let _held = lock();
            self.move_end(match self.own_end.load(Relaxed) {
                _ if affordable.is_none() && outcome.is_ok() => count,
                end if end < count => end.max(self.mapped()),
                // The limit has come after the open. The cache may have all frames that are in use.
                _ => self.mapped().max(used() + self.least).min(count),
            });
        }
        self.bitmaps.insist_on(chunk);
        self.data.insist_on(chunk);
    }

    fn move_end(&self, end: usize) {
        let before = self.own_end.swap(end, Relaxed);
        if before != end {
            self.ends.get(end).map(|ranks| ranks.fetch_add(1, SeqCst));
            self.ends.get(before).map(|ranks| ranks.fetch_sub(1, SeqCst));
            let first = self.ends.iter().position(|ranks| ranks.load(SeqCst) > 0);
            self.barred.store(first.map_or(0, |first| self.data.count() - first), SeqCst);
        }
    }
}

impl Drop for PoolMap {
    fn drop(&mut self) {
        POOLS.fetch_sub(1, Relaxed);
    }
}
