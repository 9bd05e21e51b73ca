//! The library's allocator: `malloc`, with helper threads kept off the locks of the program's threads.
//!
//! A signal handler that calls `exit()` may have interrupted `malloc`, whose lock then stays taken.
//! The helpers must still send the staged writes home. glibc gives each thread an arena of its own,
//! but `free` and `realloc` lock the arena that the block came from.
//!
//! So each block ends with a byte that names its *side*, the program's threads or the helpers. A
//! thread puts a block of the other side on a list, and that side frees it at its next allocation.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::{copy_nonoverlapping, null_mut};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// glibc keeps a freed block of up to this size for the thread that freed it. One from `malloc` may
/// thus be from another arena, if the MPI has freed it on this thread.
const LARGEST_REUSED: usize = 1032;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum Side {
    Program,
    Helpers,
}

thread_local!(static SIDE: Cell<Side> = const { Cell::new(Side::Program) });

/// For a thread that no signal handler runs on.
pub fn join_helpers() {
    SIDE.set(Side::Helpers);
}

/// Only the static library has helpers beside a program's signal handlers.
#[cfg(all(feature = "ffi", not(feature = "tool")))]
#[global_allocator]
static ALLOCATOR: Allocator<std::alloc::System> = Allocator::over(std::alloc::System);

/// What `blocks` is asked for: room for a list's link, and the side after that.
fn padded(layout: Layout) -> Option<Layout> {
    Layout::from_size_align(layout.size().max(size_of::<Link>()) + 1, layout.align()).ok()
}

/// The start of a block that is on a list.
struct Link {
    next: *mut u8,
    padded: Layout,
}

pub struct Allocator<A> {
    blocks: A,
    /// By side: the blocks that the other side is done with.
    returned: [AtomicPtr<u8>; 2],
}

impl<A: GlobalAlloc> Allocator<A> {
    pub const fn over(blocks: A) -> Allocator<A> {
        Allocator { blocks, returned: [const { AtomicPtr::new(null_mut()) }; 2] }
    }

    /// Frees the blocks that have been returned to this thread's side, and names that side.
    fn collect(&self) -> Side {
        let side = SIDE.get();
        let list = &self.returned[side as usize];
        if !list.load(Relaxed).is_null() {
            let mut block = list.swap(null_mut(), Acquire);
            while !block.is_null() {
                // SAFETY: the swap has made the list this thread's, and each block has its link.
                unsafe {
                    let Link { next, padded } = block.cast::<Link>().read_unaligned();
                    self.blocks.dealloc(block, padded);
                    block = next;
                }
            }
        }
        side
    }

    /// `get` must return null, or a block that fits the layout which it is given.
    unsafe fn tagged(&self, layout: Layout, get: impl FnOnce(Layout) -> *mut u8) -> *mut u8 {
        let (side, Some(padded)) = (self.collect(), padded(layout)) else { return null_mut() };
        let block = get(padded);
        if !block.is_null() {
            // SAFETY: it is the block's last byte.
            unsafe { block.add(padded.size() - 1).cast::<Side>().write(side) };
        }
        block
    }
}

/// The side and the true layout of `block`, which `tagged` must have returned for `layout`.
unsafe fn origin(block: *mut u8, layout: Layout) -> (Side, Layout) {
    // SAFETY: the padding has succeeded before, and the side was written then.
    unsafe {
        let padded = padded(layout).unwrap_unchecked();
        (block.add(padded.size() - 1).cast::<Side>().read(), padded)
    }
}

// SAFETY: each block is one from `blocks`, at least as large and as aligned as was asked. It goes
// back there once, with the layout that it was got by.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Allocator<A> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a padded layout is not empty.
        unsafe { self.tagged(layout, |padded| self.blocks.alloc(padded)) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { self.tagged(layout, |padded| self.blocks.alloc_zeroed(padded)) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a block of ours, which has room for a link.
        unsafe {
            let (side, padded) = origin(block, layout);
            if side == self.collect() {
                return self.blocks.dealloc(block, padded);
            }
            let _ = self.returned[side as usize].fetch_update(Release, Relaxed, |next| {
                block.cast::<Link>().write_unaligned(Link { next, padded });
                Some(block)
            });
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller has a block of ours, and a size that is valid for its alignment.
        unsafe {
            let (side, old) = origin(block, layout);
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            if side == SIDE.get() && old.size() > LARGEST_REUSED {
                return self.tagged(wanted, |new| self.blocks.realloc(block, old, new.size()));
            }
            let moved = self.alloc(wanted);
            if !moved.is_null() {
                copy_nonoverlapping(block, moved, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::System;
    use std::collections::HashMap;
    use std::sync::Mutex;

    use super::*;

    /// Knows each live block, and fails if another side or layout frees it.
    #[derive(Default)]
    struct Checked(Mutex<HashMap<usize, (Side, Layout)>>);

    // SAFETY: it passes each call on.
    unsafe impl GlobalAlloc for Checked {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            // SAFETY: as for this call.
            let block = unsafe { System.alloc(layout) };
            self.0.lock().unwrap().insert(block as usize, (SIDE.get(), layout));
            block
        }

        unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
            let known = self.0.lock().unwrap().remove(&(block as usize));
            assert!(known == Some((SIDE.get(), layout)));
            // SAFETY: as for this call.
            unsafe { System.dealloc(block, layout) }
        }
    }

    /// Makes, resizes and frees blocks that other threads have had before. Each holds its size's low byte.
    fn trade(allocator: &Allocator<Checked>, pool: &Mutex<Vec<(usize, Layout)>>, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..5000 {
            let size = random.usize(1..3000) >> random.u8(..8) | 1;
            let found = pool.lock().unwrap().pop();
            // SAFETY: each block is used by the thread that has taken it, within its layout.
            unsafe {
                let (block, align) = match found {
                    Some((block, old)) if random.bool() => {
                        allocator.dealloc(block as _, old);
                        continue;
                    }
                    Some((block, old)) => {
                        let block = allocator.realloc(block as _, old, size);
                        let kept = std::slice::from_raw_parts(block, size.min(old.size()));
                        assert!(kept.iter().all(|&byte| byte == old.size() as u8));
                        (block, old.align())
                    }
                    None => {
                        let layout = Layout::from_size_align(size, 1 << random.u8(..8)).unwrap();
                        (allocator.alloc_zeroed(layout), layout.align())
                    }
                };
                assert_eq!(block as usize % align, 0);
                block.write_bytes(size as u8, size);
                let layout = Layout::from_size_align(size, align).unwrap();
                pool.lock().unwrap().push((block as usize, layout));
            }
            std::thread::yield_now();
        }
    }

    #[test]
    fn each_block_keeps_its_bytes_and_is_freed_once_by_its_own_side() {
        let (allocator, pool) = (&Allocator::over(Checked::default()), &Mutex::default());
        std::thread::scope(|scope| {
            for (seed, side) in (0..4).zip([Side::Program, Side::Helpers].into_iter().cycle()) {
                scope.spawn(move || {
                    SIDE.set(side);
                    trade(allocator, pool, seed);
                });
            }
        });
        for side in [Side::Helpers, Side::Program] {
            SIDE.set(side);
            allocator.collect();
        }
        assert_eq!(allocator.blocks.0.lock().unwrap().len(), pool.lock().unwrap().len());
    }
}
