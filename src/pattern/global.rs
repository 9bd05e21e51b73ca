//! The global pattern: every local rank's present streams, in shared memory.

use std::sync::{Arc, Mutex, MutexGuard};

use super::trace::Writer;
use super::{Record, Stream, Tracker};
use crate::backlog::Backlog;
use crate::cache::Cache;
use crate::comm::{Arena, Locked, Node, Table};
use crate::error::Result;
use crate::extent::Operation;
use crate::stats::Stats;

#[derive(Default)]
struct Own {
    /// By operation.
    trackers: [Tracker; 2],
    trace: Option<Writer>,
}

impl Own {
    /// A trace that cannot be written is given up; the program goes on.
    fn trace(&mut self, write: impl FnOnce(&mut Writer) -> Result<()>) {
        if let Some(Err(error)) = self.trace.as_mut().map(write) {
            tracing::warn!("{error}; the trace ends here");
            self.trace = None;
        }
    }
}

/// One rank's part in the global pattern of one file.
pub struct Observer {
    pub(super) records: Backlog<Record>,
    cache: Arc<Cache>,
    stats: Arc<Stats>,
    place: usize,
    own: Mutex<Own>,
    /// By place, then by operation.
    streams: Locked<Table<[Stream; 2]>>,
}

impl Observer {
    pub fn new(
        arena: &mut Arena,
        node: &Node,
        cache: Arc<Cache>,
        stats: Arc<Stats>,
    ) -> Result<Observer> {
        let streams = Locked::new(arena.table(node.size)?, arena)?;
        Ok(Observer {
            records: Backlog::default(),
            cache,
            stats,
            place: node.place,
            own: Mutex::default(),
            streams,
        })
    }

    fn own(&self) -> MutexGuard<'_, Own> {
        self.own.lock().expect("a panic in the helper ends the process")
    }

    pub fn start_trace(&self, trace: Writer) {
        self.own().trace = Some(trace);
        self.stats.transfers.get_or_init(Backlog::default);
    }

    /// Takes in what has happened since the last call. Returns whether anything has.
    pub(super) fn catch_up(&self) -> bool {
        let (mut own, mut requests, mut transfers) = (self.own(), false, false);
        for record in self.records.take() {
            own.trackers[record.operation as usize].observe(&record.file, record.time);
            own.trace(|trace| trace.request(&record));
            requests = true;
        }
        if requests {
            let mut streams = self.streams.lock();
            streams[self.place] = own.trackers.each_ref().map(Tracker::stream);
            let reads = streams.iter().map(|of_rank| of_rank[Operation::Read as usize]);
            self.cache.protect(reads.filter_map(|stream| stream.looping_since()).min());
        }
        for transfer in self.stats.transfers.get().into_iter().flat_map(Backlog::take) {
            own.trace(|trace| trace.transfer(transfer));
            transfers = true;
        }
        requests || transfers
    }

    pub(super) fn is_tracing(&self) -> bool {
        self.stats.transfers.get().is_some()
    }

    pub(super) fn finish(&self) {
        self.catch_up();
        let dropped =
            self.records.dropped() + self.stats.transfers.get().map_or(0, Backlog::dropped);
        if let Some(Err(error)) = self.own().trace.take().map(|trace| trace.finish(dropped)) {
            tracing::warn!("{error}");
        }
    }
}
