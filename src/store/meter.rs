//! Times a tier's requests across a node, to learn its figures and whether it is fast.

use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::figures::{Distance, Figures, Sample};
use crate::clock::Moment;
use crate::error::Result;
use crate::extent::{Extent, Operation, Striping};
use crate::settings::Bandwidth;
use crate::shm::{Arena, Locked, Shared, Table};

/// A tier is fast if it beats this: no copy made on the way could then pay for itself.
pub const FAST: Figures = Figures { startup: 15e-6, per_byte: 1.0 / 700e6 };
/// A verdict changes only once the evidence against it adds up to this many nanoseconds, which
/// is more than a scheduler's hiccup or a server's write buffer explains.
const CONVINCING: i64 = 40_000_000;

/// The nanoseconds that a fast tier may take for `len` bytes.
fn allowance(len: u64) -> i64 {
    ((FAST.startup + len as f64 * FAST.per_byte) * 1e9) as i64
}

/// What is known of a tier before its first request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    AlwaysFast,
    LikelyFast,
    LikelySlow,
    AlwaysSlow,
}

impl Pace {
    pub(super) const ALL: [Pace; 4] =
        [Pace::AlwaysFast, Pace::LikelyFast, Pace::LikelySlow, Pace::AlwaysSlow];
}

/// The figures that the user gave.
#[derive(Clone, Copy, Debug)]
pub struct Given {
    pub startup: Option<Duration>,
    pub bandwidth: Option<Bandwidth>,
}

impl Given {
    /// The pace that the figures imply, if they settle it.
    pub fn pace(self, servers: u64) -> Option<Pace> {
        let starts_fast = self.startup.map(|startup| startup.as_secs_f64() <= FAST.startup);
        let moves_fast =
            self.bandwidth.map(|rate| rate.0 as f64 * servers as f64 * FAST.per_byte >= 1.0);
        match (starts_fast, moves_fast) {
            (Some(true), Some(true)) => Some(Pace::AlwaysFast),
            (Some(false), _) | (_, Some(false)) => Some(Pace::AlwaysSlow),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct State {
    /// Meaningless until `samples` is positive.
    learned: Figures,
    samples: u64,
    sample: Sample,
    sample_requests: u64,
    /// The servers touched by the requests under way, counting repeats.
    in_flight: u64,
    /// The most of those that there have been at once.
    most_in_flight: u64,
    last_change: Moment,
    last_end: u64,
    /// Nanoseconds of evidence against the present verdict.
    doubt: i64,
}

/// One tier, in one direction.
pub struct Meter {
    striping: Striping,
    guess: Figures,
    given: Given,
    pace: Pace,
    state: Locked<Table<State>>,
    /// Odd while the verdict is the opposite of the likely one.
    reversals: Shared<AtomicU32>,
    /// While fast, each process keeps its evidence here, and seldom takes the lock.
    local_excess: AtomicI64,
}

impl Meter {
    pub fn is_fast(&self) -> bool {
        match self.pace {
            Pace::AlwaysFast => true,
            Pace::AlwaysSlow => false,
            likely => (likely == Pace::LikelyFast) ^ (self.reversals.load(Relaxed) % 2 == 1),
        }
    }

    /// Whether no measurement could make it count as slow.
    pub fn is_always_fast(&self) -> bool {
        self.pace == Pace::AlwaysFast
    }

    /// Whether the user's figures say that the tier is slow, whatever it is seen to do.
    pub fn is_declared_slow(&self) -> bool {
        self.pace == Pace::AlwaysSlow
    }

    pub fn figures(&self) -> Figures {
        self.figures_in(&self.state.lock_uninterrupted()[0])
    }

    /// The tier's servers. Unless the user has given them, as many as requests have been seen to keep
    /// busy at once, though the figures then describe them all as one.
    pub fn likely_servers(&self) -> u64 {
        match self.striping.servers {
            1 if !self.is_told() => self.state.lock_uninterrupted()[0].most_in_flight.max(1),
            servers => servers,
        }
    }

    /// Whether the user has given the bandwidth.
    pub fn is_told(&self) -> bool {
        self.given.bandwidth.is_some()
    }

    /// The seconds that all servers together take for a byte, if that is more than a guess.
    pub fn known_per_byte(&self) -> Option<f64> {
        self.knows_bandwidth().then(|| self.figures().per_byte / self.striping.servers as f64)
    }

    /// Whether the bandwidth is more than a guess.
    pub fn knows_bandwidth(&self) -> bool {
        self.given.bandwidth.is_some() || self.state.lock_uninterrupted()[0].samples > 0
    }

    fn figures_in(&self, state: &State) -> Figures {
        let learned = if state.samples > 0 { state.learned } else { self.guess };
        Figures {
            startup: self.given.startup.map_or(learned.startup, |time| time.as_secs_f64()),
            per_byte: self.given.bandwidth.map_or(learned.per_byte, |rate| 1.0 / rate.0 as f64),
        }
    }

    /// Times `request`, which transfers `extent`. Unless the caller knows the `distance`, it
    /// is taken from the node's previous request. Returns the distance too.
    pub fn time<T>(
        &self,
        extent: Extent,
        distance: Option<Distance>,
        request: impl FnOnce() -> T,
    ) -> (T, Distance) {
        self.time_on(self.striping.servers_touched(extent), extent, distance, request)
    }

    fn time_on<T>(
        &self,
        servers: u64,
        extent: Extent,
        distance: Option<Distance>,
        request: impl FnOnce() -> T,
    ) -> (T, Distance) {
        if self.is_fast() {
            return (self.time_locally(extent.len, request), Distance::FAR);
        }
        let distance = {
            let state = &mut self.state.lock_uninterrupted()[0];
            self.catch_up(state, 0);
            state.in_flight += servers;
            state.most_in_flight = state.most_in_flight.max(state.in_flight);
            let previous_end = std::mem::replace(&mut state.last_end, extent.end());
            distance.unwrap_or(Distance::between(previous_end, extent.offset))
        };
        let outcome = request();

        let state = &mut self.state.lock_uninterrupted()[0];
        self.catch_up(state, allowance(extent.len));
        state.in_flight -= servers;
        state.sample.startups += servers as f64 * distance.positioning(servers);
        state.sample.bytes += extent.len as f64;
        state.sample_requests += 1;
        let seconds = state.sample.server_seconds / self.striping.servers as f64;
        if state.sample_requests >= 64 || seconds >= 0.03 {
            let rate = if state.samples == 0 { 1.0 } else { 0.5 };
            state.learned = self.figures_in(state).corrected(state.sample, rate);
            (state.sample, state.sample_requests) = (Sample::default(), 0);
            state.samples += 1;
        }
        (outcome, distance)
    }

    /// Times a `request` that stands for all of `runs`.
    pub fn time_together<T>(
        &self,
        runs: impl Iterator<Item = Extent>,
        request: impl FnOnce() -> T,
    ) -> T {
        let add = |(servers, bytes), run: Extent| {
            (servers + self.striping.servers_touched(run), bytes + run.len)
        };
        let (servers, bytes) = runs.fold((0, 0), add);
        self.time_on(servers, Extent::new(0, bytes), Some(Distance::FAR), request).0
    }

    /// Times a request that moves `len` bytes on a single server.
    pub fn time_on_one_server<T>(&self, len: u64, request: impl FnOnce() -> T) -> T {
        self.time_on(1, Extent::new(0, len), Some(Distance::FAR), request).0
    }

    /// Times a request for `len` bytes of a fast tier.
    #[inline(always)]
    pub fn time_locally<T>(&self, len: u64, request: impl FnOnce() -> T) -> T {
        if self.pace == Pace::AlwaysFast {
            return request();
        }
        let start = Moment::now();
        let outcome = request();
        let excess = start.elapsed().as_nanos() as i64 - allowance(len);
        if (self.local_excess.fetch_add(excess, Relaxed) + excess).abs() > CONVINCING / 16 {
            self.weigh(&mut self.state.lock_uninterrupted()[0], self.local_excess.swap(0, Relaxed));
        }
        outcome
    }

    /// Charges the time since the last change to the servers that were busy during it.
    fn catch_up(&self, state: &mut State, allowance: i64) {
        let now = Moment::now();
        let elapsed = now.since(std::mem::replace(&mut state.last_change, now));
        if state.in_flight > 0 {
            let busy = state.in_flight.min(self.striping.servers);
            state.sample.server_seconds += elapsed.as_secs_f64() * busy as f64;
            self.weigh(state, elapsed.as_nanos() as i64 - allowance);
        }
    }

    /// `excess` is how much longer the tier took than a fast one would.
    fn weigh(&self, state: &mut State, excess: i64) {
        state.doubt = (state.doubt + if self.is_fast() { excess } else { -excess }).max(0);
        if state.doubt >= CONVINCING {
            state.doubt = 0;
            self.reversals.fetch_add(1, Relaxed);
        }
    }
}

/// A tier's two directions. They differ: a page cache hides the cost of writes, not of reads.
pub struct Meters {
    pub read: Meter,
    pub write: Meter,
}

impl Meters {
    pub(super) fn new(
        arena: &mut Arena,
        striping: Striping,
        guess: Figures,
        given: Given,
        [read, write]: [Pace; 2],
    ) -> Result<Meters> {
        let mut meter = |pace| {
            Ok(Meter {
                striping,
                guess,
                given,
                pace,
                state: Locked::new(arena.table(1)?, arena)?,
                reversals: arena.shared()?,
                local_excess: AtomicI64::new(0),
            })
        };
        Ok(Meters { read: meter(read)?, write: meter(write)? })
    }

    pub fn of(&self, operation: Operation) -> &Meter {
        match operation {
            Operation::Read => &self.read,
            Operation::Write => &self.write,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meter(pace: Pace) -> Meter {
        let (striping, given) =
            (Striping { servers: 1, stripe: 1 << 20 }, Given { startup: None, bandwidth: None });
        Meters::new(&mut Arena::create().unwrap(), striping, Figures::DISK, given, [pace; 2])
            .unwrap()
            .write
    }

    fn verdicts(pace: Pace, excesses: &[i64]) -> Vec<bool> {
        let meter = meter(pace);
        let weigh = |millis: &i64| {
            meter.weigh(&mut meter.state.lock()[0], millis * 1_000_000);
            meter.is_fast()
        };
        excesses.iter().map(weigh).collect()
    }

    #[test]
    fn verdict_follows_lasting_evidence_and_ignores_a_hiccup() {
        assert_eq!(verdicts(Pace::LikelyFast, &[30, -30, 30, 15]), [true, true, true, false]);
        assert_eq!(verdicts(Pace::LikelySlow, &[-30, 30, -30, -15]), [false, false, false, true]);
        assert_eq!(verdicts(Pace::AlwaysSlow, &[-100]), [false]);
    }
}
