//! One `memory` budget for all the files that a process has open.
//!
//! Each file has its own pool of frames, and pages cost nothing until they are used. Before a
//! request makes its file's pool grow, the files that were used longest ago give pages up. Closed
//! files that are still draining go first.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::sibling_opens::Register;
use super::{Drains, File};
use crate::cache::Cache;

/// A file is checked again once it has grown by this much, and room is made this much at a time.
const STEP: u64 = 1 << 20;

/// The open files of one process.
#[derive(Default)]
pub struct MemoryBudget {
    /// Least recently used first.
    members: Mutex<Vec<Arc<Cache>>>,
    count: AtomicUsize,
    /// The address of the last member's cache, and the share that room has been made for.
    latest: AtomicUsize,
    allowed: AtomicU64,
    register: Arc<Register>,
}

impl MemoryBudget {
    /// This rank's share of the pages that its files' pools have.
    pub fn resident_bytes(&self) -> u64 {
        self.members().iter().map(|member| member.share_of_memory().0).sum()
    }

    fn make_room(&self, cache: &Arc<Cache>, drains: &Drains, bytes: u64) {
        if self.count.load(Relaxed) < 2 && !drains.any() && drains.spare.share_of_memory() == 0 {
            return;
        }
        let (share, most) = cache.share_of_memory();
        let (needed, address) = (share.saturating_add(bytes).min(most), Arc::as_ptr(cache).addr());
        if self.latest.load(Relaxed) == address && needed <= self.allowed.load(Relaxed) {
            return;
        }
        let mut members = self.members();
        members.retain(|member| !Arc::ptr_eq(member, cache));
        let allowed = (needed + STEP).min(most);
        let open: u64 = members.iter().map(|member| member.share_of_memory().0).sum();
        let others = open + drains.share_of_memory();
        if others + allowed > most {
            let mut excess = others + allowed - most + STEP;
            excess = excess.saturating_sub(drains.give_up(excess));
            for member in members.iter() {
                if excess == 0 {
                    break;
                }
                excess = excess.saturating_sub(member.give_up(excess));
            }
        }
        members.push(cache.clone());
        self.latest.store(address, Relaxed);
        self.allowed.store(allowed, Relaxed);
    }

    fn members(&self) -> MutexGuard<'_, Vec<Arc<Cache>>> {
        self.members.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Arc<Cache>>)) {
        let mut members = self.members();
        change(&mut members);
        self.count.store(members.len(), Relaxed);
        self.latest.store(0, Relaxed);
    }
}

/// A file's place in the process's budget, until it is dropped.
pub struct Membership {
    budget: Arc<MemoryBudget>,
    cache: Arc<Cache>,
    drains: Arc<Drains>,
}

impl File {
    pub fn join(&mut self, budget: &Arc<MemoryBudget>) {
        self.enter(&budget.register);
        budget.change(|members| members.push(self.cache.clone()));
        let is_new = self.pipeline.store.home.is_writable() && self.size_at_open() == 0;
        if is_new && self.team.node.is_leader() && budget.count.load(Relaxed) == 1 {
            self.pipeline.expect_writes();
        }
        if let Some(registration) = &*self.background.service() {
            let (budget, cache, drains) = (budget.clone(), self.cache.clone(), self.drains.clone());
            let make_room = move |bytes| budget.make_room(&cache, &drains, bytes);
            registration.served.make_room.get_or_init(|| Box::new(make_room));
        }
        let (budget, cache, drains) = (budget.clone(), self.cache.clone(), self.drains.clone());
        self.membership = Some(Membership { budget, cache, drains });
    }
}

impl Membership {
    /// Makes room for a request of `bytes`.
    pub fn make_room(&self, bytes: u64) {
        self.budget.make_room(&self.cache, &self.drains, bytes);
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.budget.change(|members| members.retain(|member| !Arc::ptr_eq(member, &self.cache)));
    }
}
