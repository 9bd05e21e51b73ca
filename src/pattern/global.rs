//! The global pattern: every local rank's present streams, in shared memory.

use std::sync::{Arc, Mutex};

use super::{Record, Stream, Tracker};
use crate::cache::Cache;
use crate::comm::{Arena, Locked, Node, Table};
use crate::error::Result;
use crate::extent::Operation;

/// One rank's part in the global pattern of one file.
pub struct Observer {
    cache: Arc<Cache>,
    place: usize,
    /// By operation.
    trackers: Mutex<[Tracker; 2]>,
    /// By place, then by operation.
    streams: Locked<Table<[Stream; 2]>>,
}

impl Observer {
    pub fn new(arena: &mut Arena, node: &Node, cache: Arc<Cache>) -> Result<Observer> {
        let streams = Locked::new(arena.table(node.size)?, arena)?;
        Ok(Observer { cache, place: node.place, trackers: Mutex::default(), streams })
    }

    /// Takes in this rank's next records. Returns whether there were any.
    pub(super) fn observe(&self, records: impl Iterator<Item = Record>) -> bool {
        let mut trackers = self.trackers.lock().expect("a panic in the helper ends the process");
        let count = records
            .map(|record| trackers[record.operation as usize].observe(&record.file, record.time))
            .count();
        if count > 0 {
            let mut streams = self.streams.lock();
            streams[self.place] = trackers.each_ref().map(Tracker::stream);
            let reads = streams.iter().map(|of_rank| of_rank[Operation::Read as usize]);
            self.cache.protect(reads.filter_map(|stream| stream.looping_since()).min());
        }
        count > 0
    }
}
