//! Memory for the next checkpoint, made ready while the program computes.
//!
//! Getting fresh pages takes longer than copying data into them. So the pages that a closed file no
//! longer needs are replaced at once, in an arena that the next new file takes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::region::HUGE_PAGE;
use super::{Arena, Frames};
use crate::limits::address_space;

#[derive(Default)]
pub struct Spare {
    arena: Mutex<Option<Arena>>,
    /// One rank's share of its pages.
    share: AtomicU64,
}

impl Spare {
    fn arena(&self) -> MutexGuard<'_, Option<Arena>> {
        self.arena.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn share_of_memory(&self) -> u64 {
        self.share.load(Relaxed)
    }

    pub fn take(&self) -> Option<Arena> {
        let mut arena = self.arena();
        self.share.store(0, Relaxed);
        arena.take()
    }

    /// Makes up to `bytes` ready for a pool `like` this one, which `ranks` share. It stops when an
    /// open takes the arena, or `may_go_on` says so.
    pub fn refill(&self, like: &Frames, bytes: u64, ranks: usize, may_go_on: impl Fn() -> bool) {
        let len = bytes.min(like.high_water() as u64 * like.block().bytes()) as usize;
        // The mapping lasts only as long as this call, but the program may need the room meanwhile.
        let len = address_space::spare().map_or(len, |spare| len.min(spare as usize / 4));
        let len = len - len % HUGE_PAGE;
        if len == 0 || self.share_of_memory() > 0 || !may_go_on() {
            return;
        }
        let Ok(mut arena) = Arena::create() else { return };
        let Ok(region) = arena.map_ahead(like.offset(), len) else { return };
        let handle = self.arena().insert(arena).handle();
        for start in (0..len).step_by(HUGE_PAGE).take_while(|_| may_go_on()) {
            let mut arena = self.arena();
            let Some(arena) = arena.as_mut().filter(|it| it.handle() == handle) else { return };
            if !region.allocate_huge(start) {
                region.allocate(start..start + HUGE_PAGE);
            }
            arena.ready.end += HUGE_PAGE as u64;
            self.share.store(((start + HUGE_PAGE) / ranks) as u64, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    const MIB: u64 = 1 << 20;

    fn pool(arena: &mut Arena, bytes: u64) -> Frames {
        let block = Settings::default().block_size;
        arena.table::<u64>(1).unwrap();
        Frames::new(arena, block, block.count(bytes)).unwrap()
    }

    fn refilled() -> Spare {
        let (used, spare) = (pool(&mut Arena::create().unwrap(), 16 * MIB), Spare::default());
        while used.take().is_some() {}
        spare.refill(&used, 9 * MIB, 2, || true);
        assert_eq!(spare.share_of_memory(), 4 * MIB);
        spare
    }

    fn held_bytes(arena: &Arena) -> u64 {
        use std::os::unix::fs::MetadataExt;
        arena.handle().open().unwrap().metadata().unwrap().blocks() * 512 / MIB * MIB
    }

    #[test]
    fn next_pool_starts_with_the_pages_and_counts_them() {
        let spare = refilled();
        let mut arena = spare.take().unwrap();
        assert_eq!(pool(&mut arena, 16 * MIB).resident_bytes(), 8 * MIB);
        assert_eq!((held_bytes(&arena), spare.share_of_memory()), (8 * MIB, 0));
    }

    #[test]
    fn smaller_pool_frees_the_pages_beyond_its_end() {
        let mut arena = refilled().take().unwrap();
        assert_eq!(pool(&mut arena, 4 * MIB).resident_bytes(), 4 * MIB);
        assert_eq!(held_bytes(&arena), 4 * MIB);
    }
}
