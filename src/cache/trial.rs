//! Finds out whether a node's large independent reads gain from the cache and its read-ahead. Pure.
//!
//! They do not where the home serves the ranks as fast as it serves long reads: the cache then only
//! adds a copy. So both ways are timed as the program feels them, by the time that any rank spends
//! in a read. Ranks that are in one at the same time share that time equally.

use bytemuck::{Pod, Zeroable};

use crate::clock::Moment;

/// The reads that tell what going straight home costs: at least this many, for this many seconds,
/// or else for the third figure. The better of two such series counts, since a job starts cold.
const BASELINE: (u64, f64, f64) = (16, 0.005, 0.05);
/// Beside this many seconds for a byte, a copy is nothing. Any loss then comes from other nodes.
const SLOW: f64 = 1.0 / 40e6;
/// Reads that take the job less than this for a byte, with no processor to spare, are bound by the
/// processors. A copy can only slow them, so the cache is not even tried.
const QUICK: f64 = 1.0 / 250e6;
/// The seconds that the cache is judged over: at first, and once it has paid. The first spans
/// several time slices, and costs a program little if the cache loses.
const WINDOWS: (f64, f64) = (0.04, 0.2);
/// A file that takes less time than this to read is read before a trial could make up for itself.
const SHORTEST_JOB: f64 = 3.0 * WINDOWS.0;
/// The gain from which read-ahead counts as proved. Two timings of the same way differ by less.
const PROOF: f64 = 1.5;
/// The least gains that the cache must show. What a stream has read is seldom read again, but other
/// reads may pay later for what they cost now.
const LEAST_FOR_STREAMS: [f64; 2] = [1.25, 1.05];
const LEAST_FOR_OTHERS: f64 = 0.83;
/// A cache that has lost is tried again after reads for this many seconds. They double each time.
const RETRY: (f64, f64) = (1.0, 32.0);
/// It is tried at once if reads have become this many times slower.
const CHANGE: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Reads go around the cache, to be timed.
    Baseline,
    /// A little is read ahead.
    Trying,
    Proved,
    /// Reads go around the cache, which has lost.
    Direct,
}

/// What has happened since the last verdict.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Window {
    seconds: f64,
    delivered: u64,
    read_ahead: u64,
    /// The reads of the home that ranks made themselves: their number, bytes and seconds.
    misses: u64,
    missed: u64,
    miss_seconds: f64,
    /// At the end of a few of them: how much more often every processor was busy than not.
    crowded: i64,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Trial {
    phase: u64,
    /// They are taken to read as much as this one.
    other_nodes: u64,
    size: u64,
    readers: u64,
    last_change: Moment,
    /// The seconds that a rank would have had as its share, had it been in a read all the time.
    share: f64,
    window: Window,
    /// The seconds for a byte, straight from the home.
    direct_cost: f64,
    retry_after: f64,
    /// Nonzero once it has, in this trial.
    has_read_ahead: u64,
}

impl Trial {
    /// `nodes` read a file of `size` bytes between them.
    pub fn describe_job(&mut self, nodes: usize, size: u64) {
        (self.other_nodes, self.size) = (nodes as u64 - 1, size);
    }

    pub fn phase(&self) -> Phase {
        [Phase::Baseline, Phase::Trying, Phase::Proved, Phase::Direct][self.phase as usize]
    }

    /// The seconds for a byte at which read-ahead would count as proved. Zero until that is known.
    pub fn cost_to_beat(&self) -> f64 {
        self.direct_cost / PROOF
    }

    fn enter(&mut self, phase: Phase) {
        (self.phase, self.window) = (phase as u64, Window::zeroed());
    }

    /// Returns a reading of the clock that `missed` takes.
    pub fn advance(&mut self, now: Moment) -> f64 {
        let seconds = now.since(self.last_change).as_secs_f64();
        self.last_change = self.last_change.max(now);
        if self.readers > 0 {
            self.window.seconds += seconds;
            self.share += seconds / self.readers as f64;
        }
        self.share
    }

    pub fn begin_read(&mut self, now: Moment) {
        self.advance(now);
        self.readers += 1;
    }

    pub fn end_read(&mut self, now: Moment, bytes: u64) {
        self.advance(now);
        self.readers -= 1;
        self.window.delivered += bytes;
        // A loss shows only when a load ends: until then, its bytes have cost time and do not count.
        // Nor do those that were loaded in an earlier window.
        let Window { delivered, missed, read_ahead, .. } = self.window;
        let would_have_taken = delivered.min(missed + read_ahead) as f64 * self.direct_cost;
        if matches!(self.phase(), Phase::Trying | Phase::Proved)
            && would_have_taken >= PROOF * self.window.seconds.max(self.window_length())
        {
            self.enter(Phase::Proved);
        }
    }

    /// A rank has read `bytes` from below the cache, since `advance` returned `start`.
    pub fn missed(
        &mut self,
        now: Moment,
        start: f64,
        bytes: u64,
        is_crowded: impl FnOnce() -> bool,
    ) {
        let seconds = self.advance(now) - start;
        let window = &mut self.window;
        window.misses += 1;
        if window.misses <= BASELINE.0 || window.misses.is_power_of_two() {
            window.crowded += if is_crowded() { 1 } else { -1 };
        }
        window.missed += bytes;
        window.miss_seconds += seconds;
        let Window { misses, missed, miss_seconds, crowded, .. } = *window;
        let is_known =
            misses >= BASELINE.0 && miss_seconds >= BASELINE.1 || miss_seconds >= BASELINE.2;
        let cost = miss_seconds / missed.max(1) as f64;
        let has_changed = miss_seconds >= WINDOWS.1 && cost >= CHANGE * self.direct_cost;
        match self.phase() {
            Phase::Trying | Phase::Proved => self.judge(),
            Phase::Direct if miss_seconds < self.retry_after && !has_changed => {}
            Phase::Baseline if is_known && self.direct_cost == 0.0 && cost < SLOW => {
                self.direct_cost = cost;
                self.enter(Phase::Baseline);
            }
            phase @ (Phase::Baseline | Phase::Direct) if is_known => {
                let is_second = phase == Phase::Baseline && self.direct_cost > 0.0;
                self.direct_cost = if is_second { cost.min(self.direct_cost) } else { cost };
                let job_cost = self.direct_cost / (self.other_nodes + 1) as f64;
                let is_soon_over =
                    phase == Phase::Baseline && (self.size as f64) * job_cost < SHORTEST_JOB;
                match is_soon_over || job_cost < QUICK && crowded > 0 {
                    true => self.give_up(),
                    false => self.enter(Phase::Trying),
                }
            }
            Phase::Baseline | Phase::Direct => {}
        }
    }

    pub fn read_ahead(&mut self, now: Moment, bytes: u64) {
        self.advance(now);
        // Until now the window has timed the reads that made the stream known.
        if self.phase() == Phase::Trying && std::mem::replace(&mut self.has_read_ahead, 1) == 0 {
            return self.enter(Phase::Trying);
        }
        self.window.read_ahead += bytes;
        if matches!(self.phase(), Phase::Trying | Phase::Proved) {
            self.judge();
        }
    }

    fn give_up(&mut self) {
        self.retry_after = (2.0 * self.retry_after).clamp(RETRY.0, RETRY.1);
        self.has_read_ahead = 0;
        self.enter(Phase::Direct);
    }

    fn window_length(&self) -> f64 {
        if self.phase() == Phase::Proved { WINDOWS.1 } else { WINDOWS.0 }
    }

    fn judge(&mut self) {
        let Window { seconds, delivered, read_ahead, missed, miss_seconds, .. } = self.window;
        if seconds < self.window_length() {
            return;
        }
        let (is_stream, phase) = (read_ahead > missed, self.phase());
        let (least, direct_cost) = match is_stream {
            true => (LEAST_FOR_STREAMS[usize::from(phase == Phase::Proved)], self.direct_cost),
            false => (LEAST_FOR_OTHERS, miss_seconds / missed.max(1) as f64),
        };
        let bytes = delivered.max(read_ahead + missed) as f64;
        let gain = if seconds >= bytes * SLOW { PROOF } else { bytes * direct_cost / seconds };
        self.direct_cost = direct_cost;
        if gain < least {
            self.give_up();
        } else {
            self.enter(if gain >= PROOF { Phase::Proved } else { phase });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const MIB: u64 = 1 << 20;

    /// One rank reads a MiB at a time, on a clock of its own, and perhaps with no processor to spare.
    struct Reader(Trial, Moment, bool);

    impl Reader {
        fn new() -> Reader {
            Reader(Trial { size: u64::MAX, ..Trial::zeroed() }, Moment(1), false)
        }

        fn pass(&mut self, micros: u64) -> Moment {
            self.1 = self.1.after(Duration::from_micros(micros));
            self.1
        }

        /// Each read takes `load` µs at the home, and `copy` more.
        fn read(&mut self, count: usize, load: u64, copy: u64, is_ahead: bool) -> Phase {
            for _ in 0..count {
                self.0.begin_read(self.1);
                let (start, loaded) = (self.0.advance(self.1), self.pass(load));
                match is_ahead {
                    true => self.0.read_ahead(loaded, MIB),
                    false => self.0.missed(loaded, start, MIB, || self.2),
                }
                let end = self.pass(copy);
                self.0.end_read(end, MIB);
            }
            self.0.phase()
        }
    }

    #[test]
    fn read_ahead_stays_only_where_it_beats_the_ranks_own_reads() {
        for (ahead, verdict) in [(2000, Phase::Proved), (4000, Phase::Direct)] {
            let mut reader = Reader::new();
            assert_eq!(reader.read(25, 4000, 300, false), Phase::Baseline);
            assert_eq!(reader.read(1, 4000, 300, false), Phase::Trying);
            assert_eq!(reader.read(25, ahead, 300, true), verdict);
        }
    }

    #[test]
    fn scattered_reads_stay_cached_unless_the_copy_is_a_large_part_of_their_time() {
        assert_eq!(Reader::new().read(200, 4000, 300, false), Phase::Trying);
        assert_eq!(Reader::new().read(200, 1000, 500, false), Phase::Direct);
    }

    #[test]
    fn a_cache_that_has_lost_is_tried_again_later_or_once_the_home_has_slowed_down() {
        let lost = || {
            let mut reader = Reader::new();
            assert_eq!(reader.read(70, 1000, 500, false), Phase::Direct);
            reader
        };
        let mut reader = lost();
        assert_eq!(reader.read(900, 1000, 0, false), Phase::Direct);
        assert_eq!(reader.read(110, 1000, 0, false), Phase::Trying);
        assert_eq!(lost().read(30, 9000, 0, false), Phase::Trying);
    }

    #[test]
    fn quick_reads_on_busy_processors_are_left_alone_and_slow_ones_are_not() {
        for (load, verdict) in [(1000, Phase::Direct), (5000, Phase::Trying)] {
            let mut reader = Reader::new();
            reader.2 = true;
            assert_eq!(reader.read(32, load, 0, false), verdict);
        }
    }

    #[test]
    fn a_file_that_is_soon_read_gets_a_trial_only_if_the_reads_go_on() {
        let mut reader = Reader::new();
        reader.0.describe_job(2, 50 * MIB);
        assert_eq!(reader.read(26, 4000, 0, false), Phase::Direct);
        assert_eq!(reader.read(251, 4000, 0, false), Phase::Trying);
    }

    #[test]
    fn a_cold_start_does_not_make_the_cache_look_good() {
        let mut reader = Reader::new();
        reader.read(16, 3000, 0, false);
        assert_eq!(reader.read(16, 1000, 0, false), Phase::Trying);
        assert_eq!(reader.read(30, 1500, 300, true), Phase::Direct);
    }

    #[test]
    fn a_node_that_waits_for_other_nodes_reads_does_not_blame_the_cache() {
        let mut reader = Reader::new();
        assert_eq!(reader.read(2, 30_000, 0, false), Phase::Trying);
        assert_eq!(reader.read(3, 90_000, 300, true), Phase::Proved);
    }

    #[test]
    fn computing_between_reads_does_not_count() {
        let mut reader = Reader::new();
        reader.read(26, 4000, 300, false);
        for _ in 0..20 {
            reader.pass(50_000);
            reader.read(1, 0, 300, true);
        }
        assert_eq!(reader.0.phase(), Phase::Proved);
    }
}
