//! Sends a node's writes home for a process that is ending.
//!
//! The caller may be a signal handler that has interrupted anything, `malloc` included, and the
//! node's other processes may be dying. So nothing here allocates, or waits for a lock for long.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::orders::{Order, Receipt};
use super::pipeline::Pipeline;
use crate::clock::Moment;
use crate::error::Result;

/// How often a waiting process looks whether the mover can still make progress.
const LOOK_AGAIN: Duration = Duration::from_millis(100);
/// A lock is held for a copy in memory at most. One that stays taken this long has no live holder.
const STUCK: Duration = Duration::from_secs(1);

/// How long a process that is ending waits.
#[derive(Clone, Copy)]
pub enum Limit {
    None,
    Until(Moment),
    WithoutProgress(Duration),
}

impl Limit {
    pub(super) fn is_over(self, last_progress: Moment) -> bool {
        match self {
            Limit::None => false,
            Limit::Until(deadline) => Moment::now() >= deadline,
            Limit::WithoutProgress(patience) => last_progress.elapsed() >= patience,
        }
    }
}

impl Pipeline {
    /// Starts sending the node's writes home, if there are any.
    pub fn begin_settling(&self) -> Option<Receipt> {
        (self.has_mover() && !self.is_settled()).then(|| self.orders.post(Order::Settle))
    }

    /// Waits for the mover, within `limit` and for as long as it can finish. Returns its outcome,
    /// if it has one.
    pub fn await_settling(&self, receipt: Receipt, limit: Limit) -> Option<Result<()>> {
        let left = || (self.stage.blocks(), self.store.flash.undrained_bytes());
        let (mut last_left, mut last_progress) = (left(), Moment::now());
        while !self.orders.wait(receipt, Some(LOOK_AGAIN)) {
            if std::mem::replace(&mut last_left, left()) != last_left {
                last_progress = Moment::now();
            }
            let is_gone = !self.is_leader && self.orders.leader_exited.load(SeqCst);
            if limit.is_over(last_progress) || is_gone || self.stage.is_stuck(STUCK) {
                return None;
            }
        }
        Some(self.failures.outcome_of(Order::Settle))
    }

    /// For a leader whose process is about to end, and its mover with it.
    pub fn announce_exit(&self) {
        self.orders.leader_exited.store(true, SeqCst);
    }
}
