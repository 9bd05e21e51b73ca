//! Read-ahead and collective rounds share one queue for the node, so that the disks see one
//! stream at a time and in order.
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
use crate::twophase::{Pipeline, Readers};

/// One read is waiting at the servers while another is served. More would overtake each other.
const DEPTH: usize = 2;
/// The least that is read at once. A request is answered as soon as its own section is in.
const SECTION: u64 = 1 << 20;
/// In seconds.
const LONGEST_HEAD_START: f64 = 1.5e-3;
/// A stream through a file of up to this size, or a quarter of the cache, is kept whole.
const SMALL_FILE: u64 = 64 << 20;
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

        // Fresh pages cost about as much time as a file system takes to fill them, and most long
        // streams are read once. So one through a large file recycles its frames, until it turns
        // out to be a loop.
        let scan =
            size > SMALL_FILE.max(budget.memory / 4) && self.protected_since() == Moment::NEVER;
        let most_cached = if scan { budget.reserve_frames() / 2 } else { usize::MAX };

        let mut queue = self.ahead.lock();
        let (room, now) = (budget.block.count(self.room_ahead()), Moment::now());
        if queue.header[0].closed != 0 {
            return false;
        }
        let queued = self.change(|state| {
            blocks.retain(|&block| !state.is_on_its_way(block));
            if state.blocks_ahead() + blocks.len() > room
                && now.since(queue.header[0].last_added) > ABANDONED
            {
                state.drop_ahead();
            }
            state.blocks_ahead() + blocks.len() <= room
                && blocks.iter().all(|&block| {
                    queue.header[0].last_added = now;
                    state.is_on_its_way(block)
                        || state.queue(block, most_cached).map(|frame| queue.push(frame)).is_some()
                })
        });
        let header = &mut queue.header[0];
        let missing = depth.max(DEPTH).saturating_sub(header.fetchers).min(header.len);
        header.fetchers += missing;
        drop(queue);

        let readers = Readers::Processes(depth.max(DEPTH));
        fetchers.0.retain(|thread| !thread.is_finished());
        for _ in 0..missing {
            let cache = self.clone();
            match helper::spawn("ahead", move || cache.fetch(None, readers)) {
                Ok(thread) => fetchers.0.push(thread),
                Err(_) => self.fetch(None, readers),
            }
        }
        queued
    }

    /// Queues what any rank wants of a collective round that ends at block `end`, and helps to
    /// load it. The round then reaches the disks in order, and read-ahead follows it.
    pub(super) fn load_round_in_order(&self, end: BlockId, readers: Readers) {
        let mut queue = self.ahead.lock();
        let wanted = self.state.lock().claim_run(end, usize::MAX);
        wanted.into_iter().for_each(|(_, frame)| queue.push(frame));
        drop(queue);
        self.fetch(Some(end), readers);
    }

    /// The next run of queued blocks. A rank takes only those before `end`; a thread with no
    /// `end` must stop if there are none.
    fn next_section(&self, end: Option<BlockId>) -> Vec<(BlockId, FrameId)> {
        let (block, home) = (self.pipeline.budget.block, &self.pipeline.store.home);
        let most = block.count(SECTION.max(home.striping.servers * home.striping.stripe));
        let near = 1..=1 + block.count(home.bridge()) as u64;
        let mut section: Vec<(BlockId, FrameId)> = Vec::new();
        let (mut queue, state) = (self.ahead.lock(), self.state.lock());
        while section.len() < most
            && queue.header[0].closed == 0
            && let Some(frame) = queue.pop_if(|frame| {
                let next = state.block_in(frame);
                end.is_none_or(|end| next < end)
                    && section
                        .last()
                        .is_none_or(|(last, _)| near.contains(&next.0.wrapping_sub(last.0)))
            })
        {
            section.push((state.block_in(frame), frame));
        }
        queue.header[0].fetchers -= usize::from(section.is_empty() && end.is_none());
        section
    }

    /// Serves the queue until it is empty or has reached `end`.
    fn fetch(&self, end: Option<BlockId>, readers: Readers) {
        let Pipeline { frames, store, .. } = &*self.pipeline;
        loop {
            let mut turn = self.turn.lock();
            let section = self.next_section(end);
            if section.is_empty() {
                return;
            }
            // Two reads issued together may arrive in either order, and the disks then seek twice.
            // So each has its pages ready first, and gets a head start of half its transfer.
            section.iter().for_each(|&(_, frame)| _ = frames.span(frame));
            std::thread::sleep(turn[0].since(Moment::now()));
            let bytes = section.len() as u64 * frames.block().bytes();
            let transfer = bytes as f64 * store.home.meters.read.figures().per_byte
                / store.home.striping.servers as f64;
            let long = bytes >= SECTION / 4;
            if long {
                turn[0] = Moment::now()
                    .after(Duration::from_secs_f64((transfer / 2.0).min(LONGEST_HEAD_START)));
            }
            drop(turn);
            self.load(&section, if long { Readers::Stream } else { readers });
        }
    }

    /// Ends reading ahead on the whole node, and waits for this process's threads. No rank may
    /// read afterwards.
    pub fn stop_reading_ahead(&self, fetchers: &mut Fetchers) {
        self.ahead.lock().header[0].closed = 1;
        fetchers.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}
