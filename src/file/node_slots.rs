//! Gives each node of a job an entry of its own in the SSD tier, so that none shares a table.

use crate::comm::{Reduction, Team};
use crate::settings::Settings;
use crate::stats::FlashShape;
use crate::store::flash::Probe;

/// Collective. A node with flash of its own takes slot 0, where any later job on it looks first.
/// On shared flash that is node 0's, and the others take those of their numbers.
pub fn find(team: &Team, settings: &Settings) -> (u32, FlashShape) {
    let chance = team.comm.chance();
    let probe = |now: bool| (now && team.node.is_leader()).then(|| Probe::new(settings, chance));
    let first = probe(team.node.number == 0);
    team.comm.all_reduce(&mut [0], Reduction::Max);
    let own = first.or_else(|| probe(team.node.number > 0));
    let shares = own.as_ref().is_some_and(|probe| probe.met_another);
    let mut any = [shares.into()];
    team.comm.all_reduce(&mut any, Reduction::Max);
    let node_slot = if shares { team.node.number as u32 } else { 0 };
    (node_slot, if any[0] == 0 { FlashShape::Local } else { FlashShape::Shared })
}
