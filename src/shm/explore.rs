//! Lets tests explore the interleavings of code that uses shared memory.
//!
//! Shuttle runs a test's threads one at a time, and picks who goes on at each lock, unlock and wait.
//! A lost wake-up or a deadlock shows as a run that never ends. A failure prints its schedule.

/// Under exploration, lets other threads run until `ready` holds, and returns true. Otherwise it
/// returns false at once, and the caller really waits.
#[cfg(not(test))]
#[inline(always)]
pub fn wait_until(_ready: impl FnMut() -> bool) -> bool {
    false
}

#[cfg(test)]
pub use scheduled::{interleavings, wait_until};

#[cfg(test)]
mod scheduled {
    use std::cell::Cell;

    use shuttle::rand::Rng;
    use shuttle::scheduler::RandomScheduler;
    use shuttle::{Config, MaxSteps, Runner};

    thread_local!(static EXPLORING: Cell<bool> = const { Cell::new(false) });

    pub fn wait_until(mut ready: impl FnMut() -> bool) -> bool {
        if !EXPLORING.get() || std::thread::panicking() {
            return false;
        }
        // A random schedule seldom lets one thread fall far behind, and races need that.
        let turns = if shuttle::rand::thread_rng().gen_ratio(1, 12) { 60 } else { 1 };
        (0..turns).for_each(|_| shuttle::thread::yield_now());
        while !ready() {
            shuttle::thread::yield_now();
        }
        true
    }

    /// Runs `test` under `runs` schedules. `SLACACHE_TEST_SEED` picks other ones.
    pub fn interleavings(runs: usize, test: impl Fn() + Send + Sync + 'static) {
        let seed = std::env::var("SLACACHE_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
        let mut config = Config::new();
        (config.stack_size, config.max_steps) = (1 << 20, MaxSteps::FailAfter(2_000_000));
        EXPLORING.set(true);
        Runner::new(RandomScheduler::new_from_seed(seed, runs), config).run(test);
        EXPLORING.set(false);
    }
}
