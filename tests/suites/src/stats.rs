//! The line of JSON that the driver appends to the `stats` file at each close.

use serde::Deserialize;

use crate::Flash;

/// The keys that every line must have. The `u64`s count bytes, over all ranks.
#[derive(Debug, Deserialize)]
pub struct Stats {
    pub file: String,
    pub nodes: usize,
    pub home_type: String,
    /// Only where several nodes use the SSD tier.
    pub flash_shape: Option<Flash>,
    pub requested_read: u64,
    pub requested_written: u64,
    pub home_read: u64,
    pub home_written: u64,
    pub flash_read: u64,
    pub flash_written: u64,
    pub drained: u64,
    pub cache_hit_bytes: u64,
    pub cache_miss_bytes: u64,
    pub bypassed: u64,
    pub gaps_filled: u64,
    /// It counts requests to other nodes.
    pub round_trips: u64,
    /// These two count segments.
    pub segments_loaded: u64,
    pub heads_lifted: u64,
    pub hit_rate: f64,
    pub blocked_seconds: f64,
}

impl Stats {
    pub(crate) fn parse(line: &str) -> Self {
        serde_json::from_str(line)
            .unwrap_or_else(|error| panic!("bad line of statistics: {error}\n{line}"))
    }
}
