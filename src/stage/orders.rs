//! How any rank of a node gets the mover's attention, and hears back.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytemuck::Zeroable;

use super::drain_handle::DrainState;
use crate::shm::Event;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Admit no more copies of reads: the file is about to change.
    BeginWriting,
    /// Also drop the clean data on flash, and keep none: others change the file unannounced.
    StopCopying,
    /// Put every write so far in the home file.
    Settle,
    /// Make every write so far durable, and notice outside changes.
    Sync,
    /// All nodes have synced. Keep what has gone home as clean data, and join the job's marker.
    Seal,
    /// Move what is staged on, and free the work space: other files need the memory.
    Vacate,
    /// Send home the small pieces in the extents that calls have permitted, with their gaps.
    FillGaps,
    /// Take the file's entry in the SSD tier now.
    Attach,
}

impl Order {
    pub(super) const ALL: [Order; 8] = [
        Order::BeginWriting,
        Order::StopCopying,
        Order::FillGaps,
        Order::Settle,
        Order::Sync,
        Order::Seal,
        Order::Vacate,
        Order::Attach,
    ];
}

#[derive(Zeroable)]
pub struct Orders {
    /// Wakes the mover.
    pub work: Event,
    done: Event,
    given: [AtomicU64; Order::ALL.len()],
    served: [AtomicU64; Order::ALL.len()],
    ended: AtomicBool,
    /// Set by a leader that has run its exit handler.
    pub leader_exited: AtomicBool,
    /// Set once `BeginWriting` has been served.
    pub writing: AtomicBool,
    /// Set once `StopCopying` has been served.
    pub copies_stopped: AtomicBool,
    /// Asks the mover to give the stage its pages, unless the program writes first.
    pub warm_up: AtomicBool,
    /// Counts the program's requests, so that background work can yield to them.
    pub activity: AtomicU64,
    /// Ranks that are waiting for room in the stage.
    pub stalled: AtomicUsize,
    pub drain: DrainState,
}

/// An order that has been given.
#[derive(Clone, Copy)]
pub struct Receipt(Order, u64);

impl Orders {
    /// Asks the mover to begin `order` after this call.
    pub fn post(&self, order: Order) -> Receipt {
        let number = self.given[order as usize].fetch_add(1, SeqCst) + 1;
        self.activity.fetch_add(1, SeqCst);
        self.work.notify();
        Receipt(order, number)
    }

    /// Returns whether the order has been served. It may give up before `timeout`.
    pub fn wait(&self, Receipt(order, number): Receipt, timeout: Option<Duration>) -> bool {
        let ticket = self.done.ticket();
        let is_served =
            || self.served[order as usize].load(SeqCst) >= number || self.ended.load(SeqCst);
        is_served() || {
            self.done.wait(ticket, timeout);
            is_served()
        }
    }

    /// Returns once the mover has served an `order` that it began after this call.
    pub fn give(&self, order: Order) {
        let receipt = self.post(order);
        while !self.wait(receipt, None) {}
    }

    /// The mover has done all that it ever will, so nobody may wait for it any longer.
    pub fn end(&self) {
        self.ended.store(true, SeqCst);
        self.done.notify();
    }

    /// Returns whether it has. It may give up before `timeout`.
    pub fn await_end(&self, timeout: Duration) -> bool {
        let ticket = self.done.ticket();
        self.has_ended() || {
            self.done.wait(ticket, Some(timeout));
            self.has_ended()
        }
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    pub fn is_waiting(&self, order: Order) -> bool {
        self.given[order as usize].load(SeqCst) > self.served[order as usize].load(SeqCst)
    }

    /// Serves the waiting orders, each kind once for all who gave it.
    pub fn serve(&self, mut serve: impl FnMut(Order)) {
        for order in Order::ALL {
            let given = self.given[order as usize].load(SeqCst);
            if given > self.served[order as usize].load(SeqCst) {
                serve(order);
                self.served[order as usize].store(given, SeqCst);
                self.done.notify();
            }
        }
    }
}
