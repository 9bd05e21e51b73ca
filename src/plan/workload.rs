//! What a program's requests have become by the time that the driver sends them to the servers:
//! aggregated, joined by write-behind, or read ahead.

use hashbrown::HashMap;

use super::regions::Asked;
use crate::extent::{Extent, Operation};
use crate::request::Strided;
use crate::settings::{Lift, Settings};
use crate::stage::Budget;

/// What read-ahead joins a rank's consecutive reads up to.
const SECTION: u64 = 1 << 20;
/// About how many transfers are kept. Beyond that, some of a long request's stand for the others.
const ROOM: usize = 8_000_000;
/// The client that aggregated reads, and all writes, come from.
const NODE: u32 = u32::MAX;

/// A request to the servers. A client has one under way at a time, with those joined to it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transfer {
    pub client: u32,
    pub extent: Extent,
    /// Whether it goes out together with the client's previous one.
    pub joined: bool,
    /// How many like it this one stands for.
    pub weight: f32,
}

/// The requests in one direction.
#[derive(Default)]
pub(super) struct Traffic {
    pub asked: Vec<Asked>,
    pub transfers: Vec<Transfer>,
}

/// Gathers a trace's calls, in order of time.
pub struct Workload {
    pub(super) reads: Traffic,
    pub(super) writes: Traffic,
    pub(super) end: u64,
    most_pieces: u64,
}

/// One open of the file. Dropping it is the close.
pub struct Open<'w> {
    workload: &'w mut Workload,
    ranks: u64,
    budget: Budget,
    reads_ahead: bool,
    staged: Vec<Extent>,
    staged_bytes: u64,
    /// Each rank's latest read, as an index.
    latest: HashMap<u32, usize>,
}

impl Workload {
    /// For a trace of this many requests.
    pub fn new(requests: usize) -> Workload {
        let most_pieces = (ROOM / requests.max(1)).clamp(2, 4096) as u64;
        Workload { reads: Traffic::default(), writes: Traffic::default(), end: 0, most_pieces }
    }

    pub fn open(&mut self, settings: &Settings, ranks: u32, collective_buffer: u64) -> Open<'_> {
        let budget = Budget {
            // The job may run on a larger machine than this one.
            memory: settings.memory.0.saturating_mul(ranks.into()),
            ..Budget::new(settings, 1, collective_buffer)
        };
        Open {
            workload: self,
            ranks: ranks.into(),
            budget,
            reads_ahead: settings.lift != Lift::Off && settings.memory.0 > 0,
            staged: Vec::new(),
            staged_bytes: 0,
            latest: HashMap::new(),
        }
    }

    /// `extent` in steps of `step`, or an even choice of them, each with its weight.
    fn cut(&self, extent: Extent, step: u64) -> impl Iterator<Item = (Extent, f32)> + use<> {
        let count = extent.len.div_ceil(step);
        let every = count.div_ceil(self.most_pieces).max(1);
        (0..count).step_by(every as usize).map(move |index| {
            let piece = Extent::new(extent.offset + index * step, step).intersect(extent);
            (piece, every.min(count - index) as f32)
        })
    }
}

impl Open<'_> {
    /// One independent request, or each rank's part in a collective call.
    pub fn call<'a>(
        &mut self,
        operation: Operation,
        requests: impl Iterator<Item = (u32, &'a Strided)> + Clone,
    ) {
        let (mut start, mut end, mut bytes, mut count) = (u64::MAX, 0, 0u64, 0);
        for (_, place) in requests.clone() {
            (start, end) = (start.min(place.reach().offset), end.max(place.reach().end()));
            (bytes, count) = (bytes.saturating_add(place.len()), count + 1);
        }
        let reach = Extent::between(start, end);
        self.workload.end = self.workload.end.max(end);
        if count > 1 && bytes >= reach.len / 2 {
            self.traffic(operation).asked.push((start, bytes.min(reach.len)));
            return self.send(operation, NODE, reach, 1.0);
        }
        for (rank, place) in requests {
            let reach = place.reach();
            self.traffic(operation).asked.push((reach.offset, place.len()));
            // Gaps are read through, and between writes the other ranks are likely to fill them.
            let sharers = if operation == Operation::Write { self.ranks.max(2) } else { 2 };
            if place.len().saturating_mul(sharers) >= reach.len {
                self.send(operation, rank, reach, 1.0);
                continue;
            }
            let pieces: Vec<_> = place.cursor().take(self.workload.most_pieces as usize).collect();
            let taken: f32 = pieces.iter().map(|piece| piece.len as f32).sum();
            for piece in pieces {
                self.send(operation, rank, piece, place.len() as f32 / taken);
            }
        }
    }

    fn traffic(&mut self, operation: Operation) -> &mut Traffic {
        match operation {
            Operation::Read => &mut self.workload.reads,
            Operation::Write => &mut self.workload.writes,
        }
    }

    fn send(&mut self, operation: Operation, client: u32, extent: Extent, weight: f32) {
        match operation {
            Operation::Read => self.read(client, extent, weight),
            // Too scattered for the stage to join anything to.
            Operation::Write if weight > 1.0 => {
                let transfer = Transfer { client, extent, joined: false, weight };
                self.workload.writes.transfers.push(transfer);
            }
            Operation::Write => {
                self.staged.push(extent);
                self.staged_bytes = self.staged_bytes.saturating_add(extent.len);
                if self.staged_bytes >= self.budget.memory + self.budget.collective_buffer / 2 {
                    self.write_staged();
                }
            }
        }
    }

    fn read(&mut self, client: u32, extent: Extent, weight: f32) {
        let pieces = self.workload.cut(extent, self.budget.window(Operation::Read));
        let transfers = &mut self.workload.reads.transfers;
        if let Some(last) = self.latest.get(&client).map(|&index| &mut transfers[index])
            && self.reads_ahead
            && last.extent.end() == extent.offset
            && last.extent.len + extent.len <= SECTION
        {
            last.extent.len += extent.len;
            return;
        }
        transfers.extend(pieces.map(|(extent, share)| Transfer {
            client,
            extent,
            joined: false,
            weight: weight * share,
        }));
        self.latest.insert(client, transfers.len() - 1);
    }

    /// The stage leaves in file order, a window at a time.
    fn write_staged(&mut self) {
        self.staged.sort_unstable();
        let mut runs: Vec<Extent> = Vec::new();
        for extent in self.staged.drain(..) {
            match runs.last_mut().filter(|last| last.end() >= extent.offset) {
                Some(last) => *last = Extent::between(last.offset, last.end().max(extent.end())),
                None => runs.push(extent),
            }
        }
        let (window, mut in_haul) = (self.budget.window(Operation::Write), 0);
        for run in runs {
            for (extent, weight) in self.workload.cut(run, window) {
                let transfer = Transfer { client: NODE, extent, joined: in_haul > 0, weight };
                self.workload.writes.transfers.push(transfer);
                in_haul = if in_haul + extent.len < window { in_haul + extent.len } else { 0 };
            }
        }
        self.staged_bytes = 0;
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.write_staged();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const M: u64 = 1 << 20;

    /// The offsets and lengths that reach the servers, given each call's extents.
    fn sent(operation: Operation, calls: &[&[(u64, u64)]]) -> Vec<(u64, u64)> {
        let mut workload = Workload::new(10);
        let mut open = workload.open(&Settings::default(), 2, 16 * M);
        for call in calls {
            let places: Vec<_> =
                call.iter().map(|&(at, len)| Strided::contiguous(Extent::new(at, len))).collect();
            open.call(operation, (0..).zip(&places));
        }
        drop(open);
        let transfers = workload.reads.transfers.iter().chain(&workload.writes.transfers);
        transfers.map(|transfer| (transfer.extent.offset, transfer.extent.len)).collect()
    }

    #[test]
    fn writes_in_any_order_leave_sorted_and_joined() {
        let calls: &[&[_]] = &[&[(9 * M, 10)], &[(3 * M, 3 * M)], &[(0, 3 * M)]];
        assert_eq!(sent(Operation::Write, calls), [(0, 4 * M), (4 * M, 2 * M), (9 * M, 10)]);
    }

    #[test]
    fn reads_are_joined_only_by_a_dense_collective_call_or_by_following_each_other() {
        let calls: &[&[_]] = &[&[(0, 10), (10, 10)], &[(50, 5), (M, 5)], &[(55, 5)], &[(40, 10)]];
        assert_eq!(sent(Operation::Read, calls), [(0, 20), (50, 10), (M, 5), (40, 10)]);
    }
}
