//! Sizes a case from what stock ROMIO does with it, so that `ufs:` takes some tenths of a second.
//! Nothing is measured for this, so a seed gives the same cases on every machine.

use std::time::Duration;

use slacache_testbed::Figures;

use super::case::{Case, Layout};
use crate::estimate::Requests;

const SECONDS: f64 = 0.3;
/// Preparing and checking more would take much longer than the timed run.
const LARGEST_FILE: u64 = 256 << 20;

/// ROMIO's defaults for `ind_rd_buffer_size` and `ind_wr_buffer_size`.
const SIEVE_READ: f64 = (4 << 20) as f64;
const SIEVE_WRITE: f64 = (512 << 10) as f64;

// What the processors add, to the order of magnitude.
const COPY_SECONDS_A_BYTE: f64 = 0.5e-9;
const SECONDS_A_PIECE: f64 = 0.3e-6;
const SECONDS_A_CACHED_CALL: f64 = 5e-6;
const SECONDS_A_FUSE_CALL: f64 = 40e-6;
const SECONDS_A_MESSAGE: f64 = 30e-6;
/// In each call, ROMIO searches the view from its start.
const SEARCH_SECONDS_A_PIECE: f64 = 1e-9;

/// The system calls that `ufs:` makes for one call of every rank.
fn system_calls(case: &Case) -> Requests {
    let (ranks, request) = (f64::from(case.ranks), case.request as f64);
    let plain = Requests { count: ranks, bytes_each: request, concurrency: ranks };
    let Layout::Interleaved { piece, percent_left_out, .. } = case.layout else { return plain };
    let kept = 1.0 - f64::from(percent_left_out) / 100.0;
    let (span, pieces) = (request * ranks, (case.request / piece) as f64 * kept);
    if pieces <= 1.0 || case.ranks == 1 && percent_left_out == 0 {
        return Requests { count: ranks * pieces.min(1.0), ..plain };
    }
    // Whatever is written around gaps is read first.
    if case.collective && case.ranks > 1 {
        let passes = if case.reads || percent_left_out == 0 { 1.0 } else { 2.0 };
        let hosts = f64::from(case.hosts);
        return Requests { count: passes * hosts, bytes_each: span / hosts, concurrency: hosts };
    }
    let (passes, buffer, concurrency) =
        if case.reads { (1.0, SIEVE_READ, ranks) } else { (2.0, SIEVE_WRITE, 1.0) };
    let buffer = buffer.max(piece as f64).min(span);
    let count = passes * ranks * (span / buffer).min(pieces);
    Requests { count, bytes_each: buffer, concurrency }
}

fn disk_seconds(case: &Case, calls: Requests) -> f64 {
    let in_order = case.order == "sequential";
    let unpositioned = Figures { hdd_startup: Duration::ZERO, ..case.figures.clone() };
    let (ranks, span) = (f64::from(case.ranks), (case.request * u64::from(case.ranks)) as f64);
    if !case.page_cache {
        let one_stream = in_order && calls.count <= 1.0;
        return calls.seconds(if one_stream { &unpositioned } else { &case.figures });
    }
    // Each byte passes the loop device once, which serves one request at a time.
    if case.reads && !in_order {
        let count = if case.layout == Layout::Shares { ranks } else { 1.0 };
        Requests { count, bytes_each: span / count, concurrency: 1.0 }.seconds(&case.figures)
    } else {
        let bytes_each = f64::from(1 << 20);
        let concurrency = if case.reads { 1.0 } else { f64::INFINITY };
        Requests { count: span / bytes_each, bytes_each, concurrency }.seconds(&unpositioned)
            + 2.0 * span * COPY_SECONDS_A_BYTE
    }
}

pub fn baseline_seconds(case: &Case) -> f64 {
    let (system, calls, ranks) = (system_calls(case), case.calls as f64, f64::from(case.ranks));
    let overhead = if case.page_cache { SECONDS_A_CACHED_CALL } else { SECONDS_A_FUSE_CALL };
    let mut each = disk_seconds(case, system)
        + system.count * (overhead + system.bytes_each * COPY_SECONDS_A_BYTE);
    if case.collective {
        each += ranks * (ranks - 1.0) * SECONDS_A_MESSAGE;
    }
    if let Layout::Interleaved { piece, percent_left_out, .. } = case.layout {
        let pieces =
            (case.request / piece) as f64 * ranks * f64::from(100 - percent_left_out) / 100.0;
        each += pieces * (SECONDS_A_PIECE + calls * SEARCH_SECONDS_A_PIECE);
    }
    calls * each
}

/// Shortens the request if even one call is too much, and then adds calls while they fit.
pub fn fit(mut case: Case) -> Case {
    let fits = |case: &Case| baseline_seconds(case) <= SECONDS && case.file_bytes() <= LARGEST_FILE;
    let unit = if let Layout::Interleaved { piece, .. } = case.layout { piece } else { 1 };
    while !fits(&case) && case.request > unit {
        case.request = case.request / unit / 2 * unit;
    }
    loop {
        let longer = Case { calls: case.calls + case.calls.div_ceil(8), ..case.clone() };
        if !fits(&longer) {
            return case;
        }
        case = longer;
    }
}

#[cfg(test)]
mod tests {
    use super::{super::case::series, *};

    #[test]
    fn a_case_fills_its_time_or_its_file_and_exceeds_neither() {
        for case in series(1).take(500) {
            let time = baseline_seconds(&case) / SECONDS;
            let share = time.max(case.file_bytes() as f64 / LARGEST_FILE as f64);
            assert!((0.4..=1.0).contains(&share), "{share}: {case}");
        }
    }
}
