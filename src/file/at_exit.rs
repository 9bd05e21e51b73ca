//! A program that ends without closing a file keeps its writes, as it does with `ufs:`.
//!
//! A node's writes go home through the mover in its leader, so that process must be the last to
//! leave. `MPI_Finalize` alone does not see to that: it need not wait for any other rank.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Once, Weak};
use std::time::Duration;

use bytemuck::Zeroable;

use crate::comm::{Arena, Event, Node, Shared};
use crate::error::Result;
use crate::twophase::{Order, Pipeline};

static OPEN: Mutex<Vec<Weak<Farewell>>> = Mutex::new(Vec::new());

#[derive(Zeroable)]
struct Roll {
    /// The node's ranks that have finalized, and have all their writes at home.
    departed: AtomicUsize,
    changed: Event,
    leader_exited: AtomicBool,
}

/// What one rank owes to an open file if the program ends now.
pub struct Farewell {
    pipeline: Arc<Pipeline>,
    roll: Shared<Roll>,
    leads: bool,
    /// A forked child owes nothing.
    process: u32,
}

impl Farewell {
    pub fn new(arena: &mut Arena, pipeline: Arc<Pipeline>, node: &Node) -> Result<Farewell> {
        let (leads, process) = (node.is_leader(), std::process::id());
        Ok(Farewell { pipeline, roll: arena.shared()?, leads, process })
    }

    /// It holds until the result is dropped.
    pub fn register(self) -> Arc<Farewell> {
        static HOOK: Once = Once::new();
        // SAFETY: the handler is a plain function, and the library is never unloaded.
        HOOK.call_once(|| _ = unsafe { libc::atexit(exit) });
        let farewell = Arc::new(self);
        let mut open = OPEN.lock().expect("no panic under this lock");
        open.retain(|earlier| earlier.strong_count() > 0);
        open.push(Arc::downgrade(&farewell));
        farewell
    }

    fn settle(&self) {
        // The leader speaks for its node.
        if let (Err(error), true) = (self.pipeline.order(Order::Settle), self.leads) {
            tracing::error!("{error}");
        }
    }

    fn await_node(&self, progress: &dyn Fn()) {
        loop {
            let ticket = self.roll.changed.ticket();
            if self.roll.departed.load(SeqCst) == self.pipeline.ranks_on_node {
                return;
            }
            progress();
            self.roll.changed.wait(ticket, Some(Duration::from_millis(2)));
        }
    }
}

fn still_open() -> Vec<Arc<Farewell>> {
    // An exit from a signal handler may find the lock held by its own thread.
    let Ok(open) = OPEN.try_lock() else { return Vec::new() };
    let open = open.iter().filter_map(Weak::upgrade);
    open.filter(|farewell| farewell.process == std::process::id()).collect()
}

/// For `MPI_Finalize`. `progress` moves the program's messages along, which a late rank may need.
pub fn finalize(progress: &dyn Fn()) {
    let open = still_open();
    // No rank waits before it has left every file, so their order cannot matter.
    for farewell in &open {
        if !farewell.leads {
            farewell.settle();
        }
        farewell.roll.departed.fetch_add(1, SeqCst);
        farewell.roll.changed.notify();
    }
    for farewell in open.iter().filter(|farewell| farewell.leads) {
        farewell.await_node(progress);
        farewell.settle();
    }
    OPEN.lock().expect("no panic under this lock").clear();
}

/// For an exit without `MPI_Finalize`. The others may be waiting for this rank, and the launcher
/// ends them once it has gone, so it waits for none of them.
extern "C" fn exit() {
    for farewell in still_open() {
        if farewell.leads || !farewell.roll.leader_exited.load(SeqCst) {
            farewell.settle();
        }
        farewell.roll.leader_exited.fetch_or(farewell.leads, SeqCst);
    }
}
