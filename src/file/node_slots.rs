//! Gives each node of a job an entry of its own in the SSD tier, so that none shares a table.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::comm::{Reduction, Team};
use crate::settings::Settings;
use crate::stats::FlashShape;
use crate::store::flash::Probe;

pub type Slot = (u32, FlashShape);

/// What this process has found, by the directories and the hosts that it was for.
type Found = Vec<((Vec<PathBuf>, u64), Slot)>;

fn found() -> MutexGuard<'static, Found> {
    static FOUND: Mutex<Found> = Mutex::new(Vec::new());
    FOUND.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What `find` gave an earlier open with the same directories and the same `hosts` in the same order.
pub fn remembered(settings: &Settings, hosts: u64) -> Option<Slot> {
    let is_it = |(key, _): &&(_, Slot)| *key == (settings.flash_dirs().to_vec(), hosts);
    found().iter().rev().find(is_it).map(|&(_, slot)| slot)
}

/// Collective. A node with flash of its own takes slot 0, where any later job on it looks first.
/// On shared flash that is node 0's, and the others take those of their numbers.
pub fn find(team: &Team, settings: &Settings, hosts: u64) -> Slot {
    const MOST_REMEMBERED: usize = 16;
    let chance = team.comm.chance();
    let probe = |now: bool| (now && team.node.is_leader()).then(|| Probe::new(settings, chance));
    let first = probe(team.node.number == 0);
    team.comm.all_reduce(&mut [0], Reduction::Max);
    let own = first.or_else(|| probe(team.node.number > 0));
    let shares = own.as_ref().is_some_and(|probe| probe.met_another);
    let mut any = [shares.into()];
    team.comm.all_reduce(&mut any, Reduction::Max);
    let node_slot = if shares { team.node.number as u32 } else { 0 };
    let slot = (node_slot, if any[0] == 0 { FlashShape::Local } else { FlashShape::Shared });
    let mut found = found();
    found.push(((settings.flash_dirs().to_vec(), hosts), slot));
    if found.len() > MOST_REMEMBERED {
        found.remove(0);
    }
    slot
}
