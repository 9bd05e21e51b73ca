//! The files that one process has closed, and that are still going home.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use crate::shm::Spare;
use crate::signals;
use crate::stage::{CallKind, DrainHandle, Limit, Urgency};

/// Each takes a thread and about a dozen descriptors in its leader. A close beyond this many waits.
const MOST_PENDING: usize = 16;

pub(super) struct Pending {
    pub handle: DrainHandle,
    /// The number that the job marker knows the open by, and where the marker is.
    pub open: u64,
    pub directory: PathBuf,
    /// The nodes that are draining.
    pub nodes: u64,
}

#[derive(Default)]
pub struct Drains {
    /// In the order of their closes. Each rank lists those that it took part in.
    pending: Mutex<Vec<Arc<Pending>>>,
    count: AtomicUsize,
    has_failed: AtomicBool,
    is_exiting: AtomicBool,
    pub(super) spare: Arc<Spare>,
}

/// Has the drains yield until it is dropped.
pub(super) struct Call(Vec<Arc<Pending>>, CallKind);

impl Drop for Call {
    #[inline]
    fn drop(&mut self) {
        self.0.iter().for_each(|pending| pending.handle.end_call(self.1));
    }
}

impl Drains {
    pub fn of_process() -> &'static Arc<Drains> {
        static OWN: LazyLock<Arc<Drains>> = LazyLock::new(Arc::default);
        &OWN
    }

    fn with_list<T>(&self, work: impl FnOnce(&mut Vec<Arc<Pending>>) -> T) -> T {
        // Or an exit from a signal handler could find the lock held by its own thread.
        let _signals = signals::defer();
        let mut list = self.pending.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = work(&mut list);
        self.count.store(list.len(), Relaxed);
        outcome
    }

    /// It may be true for a while after the last has ended.
    #[inline]
    pub(super) fn any(&self) -> bool {
        self.count.load(Relaxed) > 0
    }

    /// Those that have yet to end, oldest first.
    pub(super) fn list(&self) -> Vec<Arc<Pending>> {
        if !self.any() {
            return Vec::new();
        }
        self.with_list(|list| {
            for ended in list.extract_if(.., |pending| pending.handle.has_ended()) {
                self.has_failed.fetch_or(ended.handle.has_failed(), SeqCst);
            }
            list.clone()
        })
    }

    pub(super) fn find(&self, inode: u64) -> Option<Arc<Pending>> {
        self.list().into_iter().rfind(|pending| pending.handle.inode() == inode)
    }

    pub(super) fn add(&self, pending: Pending) {
        self.with_list(|list| list.push(Arc::new(pending)));
        let list = self.list();
        for oldest in &list[..list.len().saturating_sub(MOST_PENDING)] {
            oldest.handle.urge(Urgency::Awaited);
            oldest.handle.wait(Limit::None, &|| {});
        }
    }

    #[inline]
    pub(super) fn begin_call(&self, kind: CallKind) -> Call {
        let list = if self.any() { self.list() } else { Vec::new() };
        list.iter().for_each(|pending| pending.handle.begin_call(kind));
        Call(list, kind)
    }

    /// This rank's share of the memory that they take.
    pub(super) fn share_of_memory(&self) -> u64 {
        let draining: u64 = self.list().iter().map(|it| it.handle.share_of_memory()).sum();
        draining + self.spare.share_of_memory()
    }

    /// Frees `bytes` of that share, or all of it. Returns how much went.
    pub(super) fn give_up(&self, bytes: u64) -> u64 {
        let mut freed = self.spare.share_of_memory();
        drop(self.spare.take());
        for Pending { handle, .. } in self.list().iter().map(|it| &**it) {
            let before = handle.share_of_memory();
            if freed < bytes && before > 0 {
                handle.vacate();
                freed += before.saturating_sub(handle.share_of_memory());
            }
        }
        freed
    }

    pub(super) fn urge(&self, urgency: Urgency) {
        self.with_list(|list| list.iter().for_each(|pending| pending.handle.urge(urgency)));
    }

    /// Returns once all have ended, within `limit`. It allocates nothing.
    pub(super) fn wait(&self, limit: Limit, meanwhile: &dyn Fn()) {
        let mut last = None::<Arc<Pending>>;
        // One at a time, since other threads may use the list meanwhile.
        while let Some(next) = self.with_list(|list| {
            let is_last =
                |it: &Arc<Pending>| last.as_ref().is_some_and(|last| Arc::ptr_eq(it, last));
            let mut rest = list[list.iter().position(is_last).map_or(0, |at| at + 1)..].iter();
            rest.find(|pending| !pending.handle.has_ended()).cloned()
        }) {
            next.handle.wait(limit, meanwhile);
            last = Some(next);
        }
    }

    /// Has all complete their files now, and waits for that.
    pub fn finish(&self, meanwhile: &dyn Fn()) {
        self.urge(Urgency::Awaited);
        self.wait(Limit::None, meanwhile);
    }

    /// Whether a drain that this process ran has failed.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
            || self.with_list(|list| list.iter().any(|it| it.handle.has_failed()))
    }

    /// Nothing would wait for a file that is closed from now on.
    pub(super) fn begin_exit(&self) {
        self.is_exiting.store(true, SeqCst);
    }

    pub(super) fn is_exiting(&self) -> bool {
        self.is_exiting.load(SeqCst)
    }

    /// Tells the node's other ranks that those which this process runs will never end.
    pub(super) fn announce_exit(&self) {
        self.with_list(|list| list.iter().for_each(|pending| pending.handle.announce_exit()));
    }
}
