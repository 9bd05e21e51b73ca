//! Decides at the open whether its nodes can answer each other, and how they are reached.

use std::hash::{BuildHasher, RandomState};

use crate::clock::Moment;
use crate::cluster::{Connection, MOST_NODES};
use crate::comm::{Address, Team};
use crate::logging;
use crate::service::Service;
use crate::settings::{Settings, Switch};

/// What each rank tells the others: its network and its address there, and a random number.
pub type Note = [u64; 2];

pub fn note(service: Option<&Service>) -> Note {
    let network = service.map(|service| &service.endpoint.network);
    let address = network.map_or(0, |it| u64::from(it.identity()) << 32 | u64::from(it.address()));
    [address, RandomState::new().hash_one(Moment::now().0)]
}

fn network_of(note: &Note) -> u64 {
    note[0] >> 32
}

/// Whether MPI lets any thread of every rank call it.
pub fn all_have_threads(notes: &[Note]) -> bool {
    notes.iter().all(|note| network_of(note) != 0)
}

/// `notes` has every rank's. All ranks come to the same result.
pub fn connect(
    team: &Team,
    settings: &Settings,
    service: Option<&Service>,
    notes: &[Note],
) -> Option<Connection> {
    let obstacle = match service {
        _ if team.shares_memory() => return None,
        _ if settings.service == Switch::Off => "the setting service is off",
        _ if !all_have_threads(notes) => {
            "MPI was not started with MPI_THREAD_MULTIPLE on every rank"
        }
        _ if notes.iter().any(|note| network_of(note) != network_of(&notes[0])) => {
            "the ranks are not all in one MPI_COMM_WORLD"
        }
        Some(service) if team.node.count <= MOST_NODES => {
            let leaders = team.node.leaders.iter().map(|&rank| notes[rank][0] as Address).collect();
            return Some(Connection {
                endpoint: service.endpoint.clone(),
                open: notes[0][1],
                leaders,
            });
        }
        _ => "the job has too many nodes",
    };
    if team.comm.rank() == 0 {
        logging::warn_once(format!(
            "{obstacle}, so nodes cannot answer each other; results are the same, but writes are not \
             left in memory or on flash, and files that are open for writing are not cached"
        ));
    }
    None
}
