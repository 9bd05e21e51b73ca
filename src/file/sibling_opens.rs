//! A file that one process has open more than once.
//!
//! MPI asks for a sync between two opens, but PnetCDF makes none: it mixes an open by all ranks with
//! one by each rank alone. So a process keeps its opens of a file, its *siblings*, in step. Before a call
//! uses one, the others send their writes home; after a write, they drop their copies.
//!
//! Other processes can do that only for an open that they belong to. Hence only the open with the
//! most ranks goes on buffering and caching. The others *yield*: they work on the home file.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::File;
use crate::cache::Cache;
use crate::cluster::{Cluster, LocalCache, Task};
use crate::error::Result;
use crate::extent::Extent;
use crate::stage::Order;

/// What its siblings need of an open.
struct Open {
    cluster: Arc<Cluster>,
    cache: Arc<Cache>,
    ranks: usize,
    /// Device and inode. A process with a single open never asks for them.
    identity: OnceLock<Option<(u64, u64)>>,
    has_siblings: AtomicBool,
    yields: AtomicBool,
}

impl Open {
    fn identity(&self) -> Option<(u64, u64)> {
        let home = &self.cluster.pipeline.store.home;
        *self.identity.get_or_init(|| home.metadata().ok().map(|it| (it.dev(), it.ino())))
    }

    /// Opens that only read cannot get out of step.
    fn siblings<'a>(&'a self, all: &'a [Arc<Open>]) -> impl Iterator<Item = &'a Arc<Open>> {
        let writes = |open: &Open| open.cluster.pipeline.store.home.is_writable();
        all.iter().filter(move |other| {
            !std::ptr::eq(self, &***other)
                && (writes(self) || writes(other))
                && self.identity().is_some_and(|own| other.identity() == Some(own))
        })
    }

    fn take_place_among(&self, all: &[Arc<Open>]) {
        let most = self.siblings(all).map(|other| other.ranks).max();
        self.has_siblings.store(most.is_some(), SeqCst);
        self.yields.store(most >= Some(self.ranks), SeqCst);
    }

    fn send_home(&self) -> Result<()> {
        self.cluster.on_other_nodes(Task::Settle).and(self.cluster.pipeline.order(Order::Settle))
    }
}

/// The opens of one process.
#[derive(Default)]
pub struct Register(Mutex<Vec<Arc<Open>>>);

impl Register {
    fn opens(&self) -> MutexGuard<'_, Vec<Arc<Open>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// An open's place in the register, until it is dropped.
pub struct SiblingLink {
    register: Arc<Register>,
    own: Arc<Open>,
}

impl Drop for SiblingLink {
    fn drop(&mut self) {
        let mut opens = self.register.opens();
        opens.retain(|open| !Arc::ptr_eq(open, &self.own));
        self.own.siblings(&opens).for_each(|other| other.take_place_among(&opens));
    }
}

impl File {
    pub(super) fn enter(&mut self, register: &Arc<Register>) {
        let own = Arc::new(Open {
            cluster: self.cluster.clone(),
            cache: self.cache.clone(),
            ranks: self.comm().size(),
            identity: OnceLock::new(),
            has_siblings: AtomicBool::new(false),
            yields: AtomicBool::new(false),
        });
        let mut opens = register.opens();
        opens.push(own.clone());
        if own.siblings(&opens).next().is_some() {
            for open in own.siblings(&opens).chain([&own]) {
                open.take_place_among(&opens);
                // Copies on flash would go stale too. The next call meets any failure again.
                let _ = open.cluster.pipeline.stop_copying();
                let _ = open.send_home();
                open.cache.invalidate([Extent::ALL]);
            }
            // An open for appending starts at the end of what the others have written.
            self.cache.note_size(self.pipeline.size().unwrap_or(0));
        }
        self.sibling_link = Some(SiblingLink { register: register.clone(), own });
    }

    #[inline(always)]
    pub(super) fn has_siblings(&self) -> bool {
        self.sibling_link.as_ref().is_some_and(|link| link.own.has_siblings.load(Relaxed))
    }

    pub(super) fn yields(&self) -> bool {
        self.sibling_link.as_ref().is_some_and(|link| link.own.yields.load(Relaxed))
    }

    fn each_sibling(&self, visit: impl Fn(&Open) -> Result<()>) -> Result<()> {
        let Some(SiblingLink { register, own }) =
            self.sibling_link.as_ref().filter(|_| self.has_siblings())
        else {
            return Ok(());
        };
        // The lock also keeps another thread from closing them meanwhile.
        let opens = register.opens();
        own.siblings(&opens).try_for_each(|other| visit(other))
    }

    /// Before a call that depends on `extent`.
    pub(super) fn flush_siblings(&self, extent: Extent) -> Result<()> {
        self.each_sibling(|other| other.send_home())?;
        if self.yields() {
            // Ranks that have only this open still fill the node's cache.
            self.cache.invalidate([extent]);
        }
        Ok(())
    }

    /// After a write, even one that failed.
    pub(super) fn invalidate_siblings(&self, extent: Extent) -> Result<()> {
        let yielding = self.sibling_link.as_ref().filter(|_| self.yields());
        let sent = yielding.map_or(Ok(()), |link| link.own.send_home());
        sent.and(self.each_sibling(|other| {
            other.cache.invalidate([extent]);
            other.cluster.on_other_nodes(Task::Forget)
        }))
    }

    /// After a resize. Only a sync makes an open forget how far its own writes reached.
    pub(super) fn resize_siblings(&self) -> Result<()> {
        self.each_sibling(|other| {
            let synced = other.cluster.pipeline.order(Order::Sync);
            let synced = synced.and(other.cluster.on_other_nodes(Task::Sync));
            other.cache.forget();
            synced.and(other.cluster.on_other_nodes(Task::Forget))
        })
    }
}
