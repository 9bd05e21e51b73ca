//! The global pattern: every local rank's present streams, in shared memory.

use std::sync::{Arc, Mutex, MutexGuard};

use super::forecast::{Forecast, Forecaster};
use super::trace::Writer;
use super::{Record, Stream, Tracker};
use crate::backlog::Backlog;
use crate::cache::{Cache, Fetchers, Use};
use crate::comm::Node;
use crate::error::Result;
use crate::extent::Operation;
use crate::request::Strided;
use crate::shm::{Arena, Locked, Table};
use crate::stats::Stats;

#[derive(Default)]
struct Own {
    /// By operation.
    trackers: [Tracker; 2],
    trace: Option<Writer>,
    forecaster: Forecaster,
    fetchers: Fetchers,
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
        self.stats.events.get_or_init(Backlog::default);
    }

    /// Takes in what has happened since the last call. Returns whether anything has.
    pub(super) fn catch_up(&self) -> bool {
        let (mut own, mut requests, mut events) = (self.own(), false, false);
        let mut last_read = None;
        for record in self.records.take() {
            let stream = own.trackers[record.operation as usize].observe(&record.file, record.time);
            own.trace(|trace| trace.request(&record));
            requests = true;
            if record.operation == Operation::Read {
                last_read = (record.cached && self.cache.reads_ahead()).then_some(record.file);
                if let Some(request) = &last_read {
                    self.cache.observe(request, stream.count >= 3, &mut own.fetchers);
                }
            }
        }
        if requests {
            let mut streams = self.streams.lock();
            let latest = own.trackers.each_ref().map(Tracker::stream);
            streams[self.place] = latest;
            let reads: Vec<_> =
                streams.iter().map(|of_rank| of_rank[Operation::Read as usize]).collect();
            self.cache.protect(reads.iter().filter_map(Stream::looping_since).min());
            drop(streams);
            tracing::debug!(place = self.place, read = ?latest[0], write = ?latest[1], "pattern");
            if let Some(request) = last_read {
                self.read_ahead(&mut own, &request, &reads);
            }
        }
        for event in self.stats.events.get().into_iter().flat_map(Backlog::take) {
            own.trace(|trace| trace.event(event));
            events = true;
        }
        requests || events
    }

    fn read_ahead(&self, own: &mut Own, request: &Strided, reads: &[Stream]) {
        let Some(forecast) =
            own.forecaster.next(request, reads, self.place, self.cache.room_ahead())
        else {
            return;
        };
        let (places, expected) = match forecast {
            Forecast::Stretch(extent) => {
                self.cache.lift_along(extent);
                (vec![Strided::contiguous(extent)], Use::InOrder)
            }
            Forecast::Requests(requests) => (requests, Use::Scattered(reads.len())),
        };
        if self.cache.read_ahead(&places, expected, &mut own.fetchers) {
            own.forecaster.accept();
        }
    }

    pub(super) fn stop_reading_ahead(&self) {
        self.cache.stop_reading_ahead();
        // The last requests still count toward their segments' locality.
        self.catch_up();
        self.own().fetchers.join();
    }

    pub(super) fn is_tracing(&self) -> bool {
        self.stats.events.get().is_some()
    }

    pub(super) fn finish(&self) {
        self.catch_up();
        let dropped = self.records.dropped() + self.stats.events.get().map_or(0, Backlog::dropped);
        if let Some(Err(error)) = self.own().trace.take().map(|trace| trace.finish(dropped)) {
            tracing::warn!("{error}");
        }
    }
}
