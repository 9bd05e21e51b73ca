//! Read-ahead: one queue for the node, so that the disks see one stream at a time and in order.
//!
//! Any rank's helper may add to it, and starts a thread if too few are serving it. A rank that
//! needs a queued block waits for its turn rather than break the order.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::Cache;
use crate::clock::Moment;
use crate::comm::{Arena, FrameId, Table};
use crate::error::Result;
use crate::extent::BlockId;
use crate::helper;
use crate::request::Strided;

/// One read is waiting at the servers while another is served. More would overtake each other.
const DEPTH: usize = 2;
/// The least that is read at once. A request is answered as soon as its own section is in.
const SECTION: u64 = 1 << 20;
/// Read-ahead that has blocked the room for this long is taken for a wrong guess.
const ABANDONED: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    first: usize,
    len: usize,
    fetchers: usize,
    closed: usize,
    last_added: Moment,
}

pub struct Queue {
    header: Table<Header>,
    /// A ring with room for every frame.
    frames: Table<u32>,
}

impl Queue {
    pub fn new(arena: &mut Arena, frames: usize) -> Result<Queue> {
        Ok(Queue { header: arena.table(1)?, frames: arena.table(frames)? })
    }

    fn push(&mut self, frame: FrameId) {
        let (header, room) = (&mut self.header[0], self.frames.len());
        self.frames[(header.first + header.len) % room] = frame as u32;
        header.len += 1;
    }

    fn pop_if(&mut self, wanted: impl FnOnce(FrameId) -> bool) -> Option<FrameId> {
        let header = &mut self.header[0];
        let frame = Some(self.frames[header.first] as FrameId)
            .filter(|&frame| header.len > 0 && wanted(frame))?;
        (header.first, header.len) = ((header.first + 1) % self.frames.len(), header.len - 1);
        Some(frame)
    }
}

/// The threads that one process has started.
#[derive(Default)]
pub struct Fetchers(Vec<JoinHandle<()>>);

impl Cache {
    /// The most bytes that may be read ahead and not yet asked for.
    pub fn room_ahead(&self) -> u64 {
        self.pipeline.budget.memory / 4 * 3
    }

    /// Queues the uncached blocks of `places`, with at least `depth` reads under way. Returns
    /// whether there was room for all.
    pub fn read_ahead(
        self: &Arc<Cache>,
        places: &[Strided],
        depth: usize,
        fetchers: &mut Fetchers,
    ) -> bool {
        let budget = self.pipeline.budget;
        let Ok(size) = self.pipeline.size() else { return false };
        let mut blocks = Vec::new();
        places
            .iter()
            .for_each(|place| place.cursor().blocks_before(size, budget.block, &mut blocks));

        let mut queue = self.ahead.lock();
        let (room, now) = (budget.block.count(self.room_ahead()), Moment::now());
        let queued = queue.header[0].closed == 0
            && self.change(|state| {
                blocks.retain(|&block| !state.holds(block));
                if state.blocks_ahead() + blocks.len() > room
                    && now.since(queue.header[0].last_added) > ABANDONED
                {
                    state.drop_ahead();
                }
                state.blocks_ahead() + blocks.len() <= room
                    && blocks.iter().all(|&block| {
                        queue.header[0].last_added = now;
                        state.holds(block)
                            || state
                                .queue(block, budget.cache_frames())
                                .map(|frame| queue.push(frame))
                                .is_some()
                    })
            });
        let header = &mut queue.header[0];
        let missing = depth.max(DEPTH).saturating_sub(header.fetchers).min(header.len);
        header.fetchers += missing;
        drop(queue);

        fetchers.0.retain(|thread| !thread.is_finished());
        for _ in 0..missing {
            let cache = self.clone();
            match helper::spawn("ahead", move || cache.fetch()) {
                Ok(thread) => fetchers.0.push(thread),
                Err(_) => self.fetch(),
            }
        }
        queued
    }

    /// Serves the queue until it is empty.
    fn fetch(&self) {
        let (budget, striping) = (self.pipeline.budget, self.pipeline.store.home.striping);
        let most = budget.block.count(SECTION.max(striping.servers * striping.stripe));
        loop {
            let mut section: Vec<(BlockId, FrameId)> = Vec::new();
            let (mut queue, state) = (self.ahead.lock(), self.state.lock());
            while section.len() < most
                && queue.header[0].closed == 0
                && let Some(frame) = queue.pop_if(|frame| {
                    section.last().is_none_or(|(last, _)| state.block_in(frame).0 == last.0 + 1)
                })
            {
                section.push((state.block_in(frame), frame));
            }
            if section.is_empty() {
                queue.header[0].fetchers -= 1;
                return;
            }
            drop((queue, state));
            self.load(&section, 1);
        }
    }

    /// Ends reading ahead on the whole node, and waits for this process's threads. No rank may
    /// read afterwards.
    pub fn stop_reading_ahead(&self, fetchers: &mut Fetchers) {
        self.ahead.lock().header[0].closed = 1;
        fetchers.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}
