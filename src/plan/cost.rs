//! How long a region's transfers take under a pair of stripes.
//!
//! HARL prices one request at a time, by its slowest server. Here a sample of the transfers is
//! replayed, with each server taking one sub-request at a time. That gives the same for a lone
//! client, and also counts what many clients lose by waiting for the same server.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::workload::Transfer;
use crate::extent::{Extent, Operation, Striping};
use crate::store::figures::Figures;
use crate::store::placed::{Round, Servers, Stripes};

/// A client's own time, in seconds, for each sub-request and for each stripe in it.
const PER_SUB_REQUEST: f64 = 20e-6;
const PER_STRIPE: f64 = 0.3e-6;

/// The servers that a plan is for.
#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    pub servers: Servers,
    /// How the one disk part is striped, if it lies on a parallel file system.
    pub beneath: Option<Striping>,
    pub disk: Figures,
    pub flash_read: Figures,
    pub flash_write: Figures,
    /// Seconds for a byte on one server's link: the paper's `t`.
    pub network: f64,
}

impl Hardware {
    pub fn disks(&self) -> usize {
        self.beneath.map_or(self.servers.disks, |striping| striping.servers as usize)
    }

    pub(super) fn round(&self, stripes: Stripes) -> Round {
        Round { servers: self.servers, stripes }
    }

    /// The pair that gives each disk `disk` bytes of a round, and each flash server `flash`.
    pub fn stripes(&self, disk: u64, flash: u64) -> Stripes {
        let disk = disk * (self.disks() / self.servers.disks) as u64;
        Stripes { disk, flash: if self.servers.flash > 0 { flash } else { 0 } }
    }
}

#[derive(Clone, Copy)]
struct Server {
    figures: Figures,
    idle_at: f64,
    /// Where its last sub-request ended.
    head: u64,
}

impl Server {
    /// Returns when it is done.
    fn serve(&mut self, now: f64, share: Extent, network: f64) -> f64 {
        let Figures { startup, per_byte } = self.figures;
        let gap = share.offset.checked_sub(std::mem::replace(&mut self.head, share.end()));
        let positioning = gap.map_or(startup, |gap| startup.min(gap as f64 * per_byte));
        self.idle_at =
            self.idle_at.max(now) + positioning + share.len as f64 * (per_byte + network);
        self.idle_at
    }
}

/// Some of a region's transfers in one direction, which stand for all.
pub struct Sample {
    operation: Operation,
    clients: Vec<Vec<Transfer>>,
    scale: f64,
}

impl Sample {
    /// About `size` of `transfers`: from each client its share, in a few unbroken stretches.
    pub fn of(operation: Operation, transfers: &[Transfer], size: usize) -> Sample {
        let mut by_client = BTreeMap::<u32, Vec<Transfer>>::new();
        transfers.iter().for_each(|&one| by_client.entry(one.client).or_default().push(one));
        let choose = |own: &Vec<Transfer>| {
            let quota = (own.len() * size).div_ceil(transfers.len());
            let stretches = (quota / 64).clamp(1, 4);
            let parts = own.chunks(own.len().div_ceil(stretches));
            parts.flat_map(|part| part.iter().take(quota.div_ceil(stretches))).copied().collect()
        };
        let every = by_client.len().div_ceil(size).max(1);
        let clients: Vec<Vec<Transfer>> = by_client.values().step_by(every).map(choose).collect();
        let all: f64 = transfers.iter().map(|one| one.extent.len as f64 * one.weight as f64).sum();
        let chosen: f64 = clients.iter().flatten().map(|one| one.extent.len as f64).sum();
        Sample { operation, clients, scale: all / chosen.max(1.0) }
    }

    /// Seconds for all the transfers, in a region that starts at or before each: at `origin`.
    pub fn cost(&self, hardware: &Hardware, stripes: Stripes, origin: u64) -> f64 {
        let flash = match self.operation {
            Operation::Read => hardware.flash_read,
            Operation::Write => hardware.flash_write,
        };
        let idle = |figures, count| vec![Server { figures, idle_at: 0.0, head: u64::MAX }; count];
        let mut disks = idle(hardware.disk, hardware.disks());
        let mut flash = idle(flash, hardware.servers.flash);
        let (round, network) = (hardware.round(stripes), hardware.network);
        let mut serve = |now: f64, part: usize, share: Extent| match (
            part.checked_sub(hardware.servers.disks),
            hardware.beneath,
        ) {
            (Some(server), _) => flash[server].serve(now, share, network),
            (None, None) => disks[part].serve(now, share, network),
            (None, Some(striping)) => (0..).zip(&mut disks).fold(now, |done, (index, disk)| {
                let [start, end] =
                    [share.offset, share.end()].map(|at| striping.share_before(index, at));
                let share = Extent::between(start, end);
                if share.is_empty() { done } else { done.max(disk.serve(now, share, network)) }
            }),
        };

        // Times are never negative, so their bits sort as they do.
        let mut turns: BinaryHeap<_> =
            (0..self.clients.len()).map(|client| Reverse((0f64.to_bits(), client, 0))).collect();
        let mut end = 0f64;
        while let Some(Reverse((time, client, first))) = turns.pop() {
            let (mut now, rest) = (f64::from_bits(time), &self.clients[client][first..]);
            let count = 1 + rest[1..].iter().take_while(|transfer| transfer.joined).count();
            let mut done = now;
            for Transfer { extent, .. } in &rest[..count] {
                for (part, share) in round.shares(Extent::new(extent.offset - origin, extent.len)) {
                    let on_disk = part < hardware.servers.disks;
                    let stripe = if on_disk { stripes.disk } else { stripes.flash };
                    now += PER_SUB_REQUEST + PER_STRIPE * share.len as f64 / stripe as f64;
                    done = done.max(serve(now, part, share));
                }
            }
            end = end.max(done);
            if count < rest.len() {
                turns.push(Reverse((done.to_bits(), client, first + count)));
            }
        }
        end * self.scale
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const M: u64 = 1_000_000;
    const HARDWARE: Hardware = Hardware {
        servers: Servers { disks: 2, flash: 1 },
        beneath: None,
        disk: Figures { startup: 5.0, per_byte: 2e-6 },
        flash_read: Figures { startup: 1.0, per_byte: 1e-6 },
        flash_write: Figures { startup: 3.0, per_byte: 4e-6 },
        network: 0.0,
    };

    /// Whole seconds, given each transfer's client, and its offset and length in megabytes.
    fn cost(hardware: Hardware, operation: Operation, transfers: &[(u32, u64, u64)]) -> f64 {
        let transfer = |&(client, offset, len)| Transfer {
            client,
            extent: Extent::new(offset * M, len * M),
            joined: false,
            weight: 1.0,
        };
        let transfers: Vec<_> = transfers.iter().map(transfer).collect();
        Sample::of(operation, &transfers, 100)
            .cost(&hardware, hardware.stripes(M, 4 * M), 0)
            .round()
    }

    #[test]
    fn lone_request_takes_as_long_as_its_slowest_server() {
        assert_eq!(cost(HARDWARE, Operation::Read, &[(0, 0, 6)]), 5.0 + 2.0);
        assert_eq!(cost(HARDWARE, Operation::Write, &[(0, 0, 6)]), 3.0 + 16.0);
        let linked = Hardware { network: 2e-6, ..HARDWARE };
        assert_eq!(cost(linked, Operation::Read, &[(0, 0, 6)]), 1.0 + 4.0 + 8.0);
    }

    #[test]
    fn clients_wait_only_for_a_server_that_they_share() {
        assert_eq!(cost(HARDWARE, Operation::Read, &[(0, 6, 1), (1, 1, 1)]), 7.0);
        assert_eq!(cost(HARDWARE, Operation::Read, &[(0, 6, 1), (1, 0, 1)]), 14.0);
    }

    #[test]
    fn request_that_continues_on_its_disk_needs_no_start_up() {
        assert_eq!(cost(HARDWARE, Operation::Read, &[(0, 0, 1), (0, 6, 1)]), 7.0 + 2.0);
    }

    #[test]
    fn one_part_on_a_striped_file_system_costs_what_a_part_on_each_disk_does() {
        let striped = Hardware {
            servers: Servers { disks: 1, flash: 1 },
            beneath: Some(Striping { servers: 2, stripe: M }),
            ..HARDWARE
        };
        let transfers = [(0, 12, 6), (1, 1, 9), (0, 30, 1)];
        assert_eq!(
            cost(striped, Operation::Read, &transfers),
            cost(HARDWARE, Operation::Read, &transfers)
        );
    }
}
