//! A program that ends without closing a file keeps its writes, as it does with `ufs:`.

use std::sync::{Arc, Mutex, Once, PoisonError, Weak};

use crate::twophase::{Order, Pipeline};

/// Each with the process that runs its mover. A forked child has none to give orders to.
static OPEN: Mutex<Vec<(u32, Weak<Pipeline>)>> = Mutex::new(Vec::new());

extern "C" fn settle_all() {
    let Ok(open) = OPEN.try_lock() else { return };
    let own = open.iter().filter(|(process, _)| *process == std::process::id());
    for pipeline in own.filter_map(|(_, pipeline)| pipeline.upgrade()) {
        if let Err(error) = pipeline.order(Order::Settle) {
            tracing::error!("{error}");
        }
    }
}

pub fn register(pipeline: &Arc<Pipeline>) {
    static HOOK: Once = Once::new();
    // SAFETY: the handler is a plain function, and the library is never unloaded.
    HOOK.call_once(|| _ = unsafe { libc::atexit(settle_all) });
    let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
    open.retain(|(_, pipeline)| pipeline.strong_count() > 0);
    open.push((std::process::id(), Arc::downgrade(pipeline)));
}
