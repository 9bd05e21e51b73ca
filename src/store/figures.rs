//! A server's two figures, and how they are learned from observed times. Pure arithmetic.

use bytemuck::{Pod, Zeroable};

/// What one server takes, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Figures {
    /// The papers' α.
    pub startup: f64,
    /// The papers' β.
    pub per_byte: f64,
}

impl Figures {
    /// First guesses, which the first observations replace.
    pub const DISK: Figures = Figures { startup: 4e-3, per_byte: 1.0 / 100e6 };
    pub const FLASH: Figures = Figures { startup: 1e-4, per_byte: 1.0 / 500e6 };
}

/// How far a request starts from where the one before it ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Distance(pub u64);

impl Distance {
    pub const FAR: Distance = Distance(u64::MAX);

    /// A disk cannot pass over data backwards, so any step back is far.
    pub fn between(previous_end: u64, start: u64) -> Distance {
        start.checked_sub(previous_end).map_or(Distance::FAR, Distance)
    }

    /// The share of a full start-up that a disk takes to cover this distance, before a request
    /// that touches `servers` disks. Each of them has its part of the gap to pass.
    pub fn positioning(self, servers: u64) -> f64 {
        /// From about this gap on one disk, seeking is no slower than waiting for it to pass.
        const FULL_SEEK: f64 = (128 << 10) as f64;
        /// However short the gap, it takes a request of its own.
        const LEAST: f64 = 0.25;
        match self.0 {
            0 => 0.0,
            gap => (gap as f64 / servers.max(1) as f64 / FULL_SEEK).clamp(LEAST, 1.0),
        }
    }
}

/// Work done by a tier, and the server time that it took.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    pub startups: f64,
    pub bytes: f64,
    pub server_seconds: f64,
}

impl Figures {
    /// Moves the figures toward what `sample` shows, by the fraction `rate`.
    ///
    /// The error is blamed on each figure by its share of the prediction, so small requests
    /// teach the start-up and large ones the bandwidth. Scaling keeps both positive.
    pub fn corrected(self, sample: Sample, rate: f64) -> Figures {
        let (starting, moving) = (sample.startups * self.startup, sample.bytes * self.per_byte);
        let ratio = sample.server_seconds / (starting + moving);
        if !ratio.is_normal() {
            return self;
        }
        let blame = |part: f64| ratio.clamp(0.01, 100.0).powf(rate * part / (starting + moving));
        Figures { startup: self.startup * blame(starting), per_byte: self.per_byte * blame(moving) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mixed_requests_teach_both_figures() {
        let truth = Figures { startup: 2e-4, per_byte: 1.0 / 400e6 };
        let mut learned = Figures::DISK;
        for size in [8192.0, 4e6].into_iter().cycle().take(40) {
            let server_seconds = truth.startup + size * truth.per_byte;
            learned = learned.corrected(Sample { startups: 1.0, bytes: size, server_seconds }, 0.5);
        }
        assert!((learned.startup / truth.startup - 1.0).abs() < 0.02, "{learned:?}");
        assert!((learned.per_byte / truth.per_byte - 1.0).abs() < 0.02, "{learned:?}");
    }

    #[test]
    fn empty_sample_teaches_nothing() {
        assert_eq!(Figures::DISK.corrected(Sample::default(), 1.0), Figures::DISK);
    }
}
