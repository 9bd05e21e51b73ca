//! The thread that runs the mover, and decides what it does when.
//!
//! In order: the ranks' orders; what collective calls have finished; long runs of full blocks;
//! anything, once room is short; short runs that have stopped growing; if the program pauses, pages
//! for the first round or the page cache's write-back; and, when it has gone quiet, the rest of the
//! stage and then the rebuilder.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use rangemap::RangeSet;

use super::close::Closed;
use super::drain_handle::DrainHandle;
use super::drainer::Drainer;
use super::mover::Mover;
use super::orders::Order;
use super::pipeline::{LONG_RUN, Pipeline};
use crate::clock::Moment;
use crate::error::{Context, Result};
use crate::extent::{BlockId, Extent, Operation};
use crate::helper;
use crate::settings::Drain;
use crate::shm::Spare;
use crate::store::Unstored;

/// How long partly filled blocks may wait for the ranks that could complete them, when room is
/// short. It outlasts a scheduler's time slice.
const PATIENCE: Duration = Duration::from_millis(10);
/// The program counts as quiet after this long without a request.
const QUIET: Duration = Duration::from_millis(100);
/// A program that pauses this long is computing what it will write next.
const PAUSE: Duration = Duration::from_millis(5);
/// A run of this length is worth writing while the disks have nothing else to do: passing over it
/// later takes them no longer than writing it then would.
const SHORT_RUN: u64 = 128 << 10;
/// One that has not grown for this long is taken to be complete.
const SETTLING: Duration = Duration::from_millis(2);
/// Making and closing an entry in the SSD tier takes some tens of milliseconds. Copies wait in
/// memory until that is a small part of the time that the file has been open.
const WORTH_AN_ENTRY: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(25);

/// When to look again, unless woken earlier.
enum Next {
    Now,
    After(Duration),
    WhenWoken,
}

struct Schedule {
    pipeline: Arc<Pipeline>,
    /// Blocks known to be full, or to get no more.
    full: RangeSet<u64>,
    /// The short runs among them when they were last listed, and that time.
    short_runs: (Vec<Range<u64>>, Moment),
    /// Since when room has been short with no long run to write.
    pressed_since: Option<Moment>,
    activity: u64,
    quiet_since: Moment,
    polled: Moment,
    opened: Moment,
    /// Whether the rebuilder may have work.
    rebuild: bool,
}

impl Schedule {
    fn step(&mut self, mover: &mut Mover) -> Result<Next, Unstored> {
        let pipeline = self.pipeline.clone();
        let (stage, orders, now) = (&pipeline.stage, &*pipeline.orders, Moment::now());
        let activity = orders.activity.load(SeqCst);
        if std::mem::replace(&mut self.activity, activity) != activity {
            (self.quiet_since, self.rebuild) = (now, pipeline.store.flash.is_owned());
        }
        let quiet = now.since(self.quiet_since) >= QUIET;
        if now.since(self.polled) >= POLL {
            self.polled = now;
            if mover.is_awaited() == Some(true) {
                return mover.drain_for_guests().map(|()| Next::Now);
            }
        }

        // A checkpoint that fits in memory should cost the program its copy, and nothing else.
        let holds_back = pipeline.drain == Drain::Background
            && !pipeline.takes_fast_path(Operation::Write)
            && stage.blocks() < pipeline.stage_limit() / 2;
        for extent in pipeline.finished.take() {
            let block = pipeline.budget.block.bytes();
            let blocks = self.with_plain_ends(extent.offset.div_ceil(block)..extent.end() / block);
            if blocks.is_empty() {
                continue;
            }
            if extent.len >= LONG_RUN && !holds_back {
                mover.move_finished(
                    &stage.list_in(Extent::between(blocks.start * block, blocks.end * block)),
                )?;
                self.full.remove(blocks);
            } else {
                self.full.insert(blocks);
            }
        }
        self.note_full(stage.take_completed());
        let due = if !mover.is_writing() {
            self.are_copies_due(now).then(|| stage.list())
        } else if let Some(run) = (!holds_back).then(|| self.long_run(mover.position())).flatten() {
            self.pressed_since = None;
            Some(run)
        } else if !self.is_pressed() {
            self.pressed_since = None;
            None
        } else {
            let waited = now.since(*self.pressed_since.get_or_insert(now));
            if waited < PATIENCE && orders.stalled.load(SeqCst) < pipeline.ranks_on_node {
                return Ok(Next::After(PATIENCE - waited));
            }
            Some(self.next_quarter(mover.position()))
        };
        if let Some(blocks) = due
            .or_else(|| (quiet && stage.blocks() > 0).then(|| self.next_quarter(mover.position())))
        {
            return mover.move_blocks(&blocks).map(|()| Next::Now);
        }
        if let blocks @ [_, ..] = &self.settled_runs(now)[..] {
            return mover.move_finished(blocks).map(|()| Next::Now);
        }
        if activity == 0 && orders.warm_up.load(SeqCst) {
            if let Some(rest) = PAUSE.checked_sub(now.since(self.quiet_since)) {
                return Ok(Next::After(rest));
            }
            if !pipeline.warm_up() && orders.activity.load(SeqCst) == 0 {
                return Ok(Next::After(POLL));
            }
            orders.warm_up.store(false, SeqCst);
        }
        if pipeline.store.home.has_dirty_pages() {
            if let Some(rest) = PAUSE.checked_sub(now.since(self.quiet_since)) {
                return Ok(Next::After(rest));
            }
            pipeline.store.home.begin_write_back();
            return Ok(Next::Now);
        }
        if quiet && self.rebuild {
            self.rebuild = false;
            self.rebuild = mover.rebuild(|| orders.activity.load(SeqCst) == activity)?;
        }
        if quiet && !self.rebuild && pipeline.store.holder.is_writing() {
            // Until then, any change to the home file would pass for this node's. A failure lasts,
            // and the next sync reports it.
            let _ = pipeline.store.sync_home();
        }
        let unfinished = stage.blocks() > 0
            || self.rebuild
            || mover.is_awaited().is_some()
            || pipeline.store.holder.is_writing();
        if !unfinished {
            mover.rest();
        }
        Ok(if unfinished { Next::After(POLL) } else { Next::WhenWoken })
    }

    fn note_full(&mut self, completed: Vec<BlockId>) {
        for run in completed.chunk_by(|a, b| a.0 + 1 == b.0) {
            self.full.insert(run[0].0..run[0].0 + run.len() as u64);
        }
    }

    /// The next stretch of full blocks that is worth writing now, going on from `position`.
    fn long_run(&mut self, position: u64) -> Option<Vec<BlockId>> {
        let Pipeline { budget, store, .. } = &*self.pipeline;
        let (window, striping) = (budget.window(Operation::Write), store.home.striping);
        let blocks = |bytes| budget.block.count(bytes).max(1) as u64;
        let (least, here) = (blocks(LONG_RUN.min(window / 2)), budget.block.of(position).0);
        let ahead = self.full.overlapping(here..u64::MAX);
        let run = ahead.chain(self.full.iter()).find(|run| run.end - run.start >= least)?;
        // One write reaches every server, and ends where a stripe does.
        let mut end = run.end.min(run.start + blocks(self.pipeline.write_size()));
        let aligned = end - end % blocks(striping.stripe);
        end = if aligned >= run.start + least { aligned } else { end };
        let run = run.start..end;
        self.full.remove(run.clone());
        Some(run.map(BlockId).collect())
    }

    /// Short runs that have stopped growing, each with the partly filled blocks at its ends.
    fn settled_runs(&mut self, now: Moment) -> Vec<BlockId> {
        if now.since(self.short_runs.1) < SETTLING || !self.pipeline.sends_writes_home() {
            return Vec::new();
        }
        let block = self.pipeline.budget.block;
        let (least, most) = (block.count(SHORT_RUN).max(1) as u64, block.count(LONG_RUN));
        let runs = self.full.iter().filter(|run| run.end - run.start >= least).cloned().collect();
        let (mut blocks, (before, _)) =
            (Vec::new(), std::mem::replace(&mut self.short_runs, (runs, now)));
        for run in before {
            if blocks.len() < 4 * most && self.full.get(&run.start) == Some(&run) {
                blocks.extend(self.with_plain_ends(run.clone()).map(BlockId));
                self.full.remove(run);
            }
        }
        blocks.dedup();
        blocks
    }

    /// `inner`, and the block on either side unless that has scattered pieces, whose neighbours
    /// may be on their way.
    fn with_plain_ends(&self, inner: Range<u64>) -> Range<u64> {
        let is_plain = |block| self.pipeline.stage.runs_in(BlockId(block)) <= 1;
        let before = inner.start.checked_sub(1).filter(|&block| is_plain(block));
        before.unwrap_or(inner.start)..inner.end + u64::from(is_plain(inner.end))
    }

    /// Whether copies of reads should go to flash now.
    fn are_copies_due(&self, now: Moment) -> bool {
        let (pipeline, blocks) = (&self.pipeline, self.pipeline.stage.blocks());
        let is_worth_an_entry = pipeline.store.flash.is_owned()
            || pipeline.is_told_to_copy()
            || now.since(self.opened) >= WORTH_AN_ENTRY
            || blocks >= pipeline.budget.stage_frames() / 2;
        blocks >= pipeline.copy_batch() && is_worth_an_entry
    }

    fn forget_unstaged(&mut self) {
        let staged = self.pipeline.stage.list();
        let runs = staged.chunk_by(|a, b| a.0 + 1 == b.0);
        let staged: RangeSet<u64> = runs.map(|run| run[0].0..run[0].0 + run.len() as u64).collect();
        self.full = self.full.intersection(&staged).collect();
    }

    fn is_pressed(&self) -> bool {
        let Pipeline { stage, frames, orders, .. } = &*self.pipeline;
        let room = self.pipeline.stage_limit().min(stage.blocks() + frames.available());
        stage.blocks() > 0 && (orders.stalled.load(SeqCst) > 0 || stage.blocks() >= room * 7 / 8)
    }

    /// A quarter of the stage, from `position` on. Always going one way, this meets
    /// the blocks that have waited longest, and so have filled up most.
    fn next_quarter(&mut self, position: u64) -> Vec<BlockId> {
        let block = self.pipeline.budget.block;
        let mut blocks = self.pipeline.stage.list();
        let count = (blocks.len() / 4).max(self.pipeline.budget.reserve_frames() / 4);
        let behind = blocks.partition_point(|&id| block.extent(id).offset < position);
        blocks.drain(..if behind < blocks.len() { behind } else { 0 });
        blocks.truncate(count);
        if let (Some(first), Some(last)) = (blocks.first(), blocks.last()) {
            self.full.remove(first.0..last.0 + 1);
        }
        blocks
    }
}

enum Closing {
    Now,
    /// After these drains.
    InBackground(Vec<DrainHandle>, Arc<Spare>),
}

struct MoverThread {
    /// `None` once the file is closed.
    mover: Mutex<Option<Mover>>,
    closing: OnceLock<Closing>,
}

impl MoverThread {
    fn mover(&self) -> MutexGuard<'_, Option<Mover>> {
        self.mover.lock().expect("a panic in the mover ends the process")
    }

    /// `None` after a drain in the background.
    fn run(&self, mut schedule: Schedule) -> Option<Closed> {
        let pipeline = schedule.pipeline.clone();
        let Pipeline { orders, failures, .. } = &*pipeline;
        loop {
            let ticket = orders.work.ticket();
            let mut held = self.mover();
            // On this thread, so that the close goes on if a signal handler calls `exit()`.
            if let Some(closing) = self.closing.get() {
                let mover = held.take().expect("it is closed once");
                let Closing::InBackground(earlier, spare) = closing else {
                    let closed = mover.close();
                    orders.end();
                    return Some(closed);
                };
                Drainer::new(mover, earlier.clone(), spare.clone()).run();
                return None;
            }
            let mover = held.as_mut().expect("the file is open");
            orders.serve(|order| {
                let outcome = mover.serve(order);
                if outcome.is_err()
                    || matches!(order, Order::Settle | Order::Sync | Order::FillGaps)
                {
                    schedule.forget_unstaged();
                }
                failures.set_outcome(order, outcome);
            });
            let next = if failures.check_stall().is_err() {
                Next::WhenWoken
            } else {
                schedule.step(mover).unwrap_or_else(|unstored| {
                    // If it stalls nothing, the next sync or close meets it again and reports it.
                    mover.note(unstored);
                    Next::After(POLL)
                })
            };
            drop(held);
            match next {
                Next::Now => {}
                Next::After(pause) => orders.work.wait(ticket, Some(pause)),
                Next::WhenWoken => orders.work.wait(ticket, None),
            }
        }
    }
}

pub struct Worker {
    pipeline: Arc<Pipeline>,
    shared: Arc<MoverThread>,
    thread: helper::Handle<Option<Closed>>,
}

impl Worker {
    pub fn start(mover: Mover) -> Result<Worker> {
        let (pipeline, now) = (mover.pipeline().clone(), Moment::now());
        let schedule = Schedule {
            pipeline: pipeline.clone(),
            full: RangeSet::new(),
            short_runs: (Vec::new(), now),
            pressed_since: None,
            activity: 0,
            quiet_since: now,
            polled: now,
            opened: now,
            rebuild: pipeline.store.flash.is_owned(),
        };
        let shared =
            Arc::new(MoverThread { mover: Mutex::new(Some(mover)), closing: OnceLock::new() });
        let running = shared.clone();
        let thread = helper::spawn("mover", move || running.run(schedule))
            .context("start a thread for", pipeline.store.home.path())?;
        Ok(Worker { pipeline, shared, thread })
    }

    /// Borrows the mover between two of its steps.
    pub fn with<T: Send>(&self, work: impl FnOnce(&mut Mover) -> T + Send) -> T {
        self.pipeline.orders.activity.fetch_add(1, SeqCst);
        let outcome =
            helper::uninterrupted(|| work(self.shared.mover().as_mut().expect("the file is open")));
        // The work may have ended a stall.
        self.pipeline.orders.work.notify();
        outcome
    }

    fn begin_closing(&self, how: Closing) {
        self.shared.closing.get_or_init(|| how);
        self.pipeline.orders.activity.fetch_add(1, SeqCst);
        self.pipeline.orders.work.notify();
    }

    /// Has the mover store everything for good, and ends its thread.
    pub fn close(self) -> Closed {
        self.begin_closing(Closing::Now);
        self.thread.join().expect("it was not left to the background")
    }

    /// Leaves the thread to drain a file that is [marked](Mover::mark_closed), after `earlier`.
    pub fn close_in_background(self, earlier: Vec<DrainHandle>, spare: Arc<Spare>) {
        self.begin_closing(Closing::InBackground(earlier, spare));
    }
}
