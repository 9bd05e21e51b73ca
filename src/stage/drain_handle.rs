//! What any rank of a node can do about the background drain of a file that it has closed.
//!
//! It all goes through shared memory, and holds no descriptor. Nothing here allocates, so a process
//! that is ending can use it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytemuck::Zeroable;

use super::Limit;
use super::orders::{Order, Orders};
use super::pipeline::Pipeline;
use crate::clock::Moment;
use crate::shm::{Frames, Shared};

/// Why a drain should stop yielding to the program. A later one overrides an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Somebody is waiting for the home file to be complete.
    Awaited = 1,
    /// The job may be killed at any moment, so what is in memory goes to flash first.
    Dying,
    /// An open wants to take the data over from flash.
    Reopened,
}

/// What a call on another file is to a drain.
#[derive(Clone, Copy)]
pub enum CallKind {
    /// A write whose data will go home in the background too, after the drain's.
    DeferredWrite,
    Other,
}

/// The node's calls of one kind.
#[derive(Zeroable)]
struct Calls {
    under_way: AtomicUsize,
    /// A [`Moment`].
    last_end: AtomicU64,
}

#[derive(Zeroable)]
pub struct DrainState {
    urgency: AtomicU8,
    calls: [Calls; 2],
    /// Counts the drain's progress.
    pub steps: AtomicU64,
    pub has_failed: AtomicBool,
    pub inode: AtomicU64,
}

impl DrainState {
    pub fn urgency(&self) -> Option<Urgency> {
        let level = self.urgency.load(SeqCst);
        [Urgency::Awaited, Urgency::Dying, Urgency::Reopened]
            .into_iter()
            .find(|&it| it as u8 == level)
    }

    /// Whether the program has been in such a call within `pause`.
    pub fn has_seen(&self, kind: CallKind, pause: Duration) -> bool {
        let Calls { under_way, last_end } = &self.calls[kind as usize];
        under_way.load(SeqCst) > 0 || Moment(last_end.load(SeqCst)).elapsed() < pause
    }
}

#[derive(Clone)]
pub struct DrainHandle {
    orders: Shared<Orders>,
    frames: Arc<Frames>,
    ranks_on_node: u64,
    is_leader: bool,
}

impl Pipeline {
    pub fn drain_handle(&self) -> DrainHandle {
        DrainHandle {
            orders: self.orders.clone(),
            frames: self.frames.clone(),
            ranks_on_node: self.ranks_on_node as u64,
            is_leader: self.is_leader,
        }
    }
}

impl DrainHandle {
    pub fn inode(&self) -> u64 {
        self.orders.drain.inode.load(SeqCst)
    }

    /// Whether this node is done, and no other is draining any more.
    pub fn has_ended(&self) -> bool {
        self.orders.has_ended()
    }

    /// Only the leader's process answers for a failure.
    pub fn has_failed(&self) -> bool {
        self.is_leader && self.orders.drain.has_failed.load(SeqCst)
    }

    pub fn urge(&self, urgency: Urgency) {
        if self.orders.drain.urgency.fetch_max(urgency as u8, SeqCst) < urgency as u8 {
            self.orders.work.notify();
        }
    }

    /// Waits for the end within `limit`, and calls `meanwhile` every few milliseconds.
    pub fn wait(&self, limit: Limit, meanwhile: &dyn Fn()) {
        let (mut steps, mut last_progress) = (0, Moment::now());
        while !self.orders.await_end(Duration::from_millis(2)) {
            if std::mem::replace(&mut steps, self.orders.drain.steps.load(SeqCst)) != steps {
                last_progress = Moment::now();
            }
            let is_gone = !self.is_leader && self.orders.leader_exited.load(SeqCst);
            if limit.is_over(last_progress) || is_gone {
                return;
            }
            meanwhile();
        }
    }

    /// For a leader whose process is about to end, and its drain with it.
    pub fn announce_exit(&self) {
        self.orders.leader_exited.fetch_or(self.is_leader, SeqCst);
    }

    pub fn begin_call(&self, kind: CallKind) {
        self.orders.drain.calls[kind as usize].under_way.fetch_add(1, SeqCst);
    }

    pub fn end_call(&self, kind: CallKind) {
        let calls = &self.orders.drain.calls[kind as usize];
        calls.last_end.store(Moment::now().0, SeqCst);
        calls.under_way.fetch_sub(1, SeqCst);
    }

    /// This rank's share of the memory that the file still takes.
    pub fn share_of_memory(&self) -> u64 {
        if self.has_ended() { 0 } else { self.frames.resident_bytes() / self.ranks_on_node }
    }

    /// Has the data leave memory, since another file needs that.
    pub fn vacate(&self) {
        self.orders.give(Order::Vacate);
    }
}
