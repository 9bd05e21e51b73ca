//! Segments: their sizes, and when one is worth loading or lifting. Pure.
//!
//! A file is cut into segments of one size. A *lifted* segment has its head on flash, which is
//! read while the disks position for the body. Costs here are the time that a request keeps a
//! whole tier busy, as many ranks share it.

use super::cost::Servers;
use crate::extent::{BlockSize, Extent};

/// The 80th percentile of start-ups that are spread evenly from half their mean to 1.5 times it.
const LATENCY_PER_STARTUP: f64 = 1.3;
/// A read of this many start-ups' worth of bytes gets 90% of the disks' bandwidth.
const LEVELLING_OFF: f64 = 9.0;
const SIZES: (u64, u64) = (2 << 20, 256 << 20);
/// Small requests teach the start-up but not the bandwidth, so a load can look cheaper than it is.
/// Whatever the prices, they must cover one part in this many of a segment for it to be strong.
const SPARSEST: u64 = 12;
/// A first guess at the bandwidth justifies no more.
pub const LARGEST_GUESS: u64 = 8 << 20;

impl Servers {
    fn bandwidth(self) -> f64 {
        self.striping.servers as f64 / self.figures.per_byte
    }

    /// What a read of `len` bytes at a new place costs.
    fn read_cost(self, len: u64) -> f64 {
        self.spread(Extent::new(0, len), self.figures.startup)
    }

    /// What the disks could have moved while a slow request waits for its first byte.
    pub fn head_size(self, latency: Option<f64>) -> u64 {
        (self.bandwidth() * latency.unwrap_or(LATENCY_PER_STARTUP * self.figures.startup)) as u64
    }

    /// The request size at which throughput levels off.
    pub fn body_size(self) -> u64 {
        (LEVELLING_OFF * self.figures.startup * self.bandwidth()) as u64
    }

    /// The power of two nearest to a head and a body. Ranks' shares then tend to begin with a head.
    pub fn segment_size(self, latency: Option<f64>, body: Option<u64>) -> u64 {
        let bytes = self.head_size(latency).saturating_add(body.unwrap_or(self.body_size()));
        1 << (bytes.clamp(SIZES.0, SIZES.1) as f64).log2().round() as u32
    }
}

/// What has been asked of a segment since it was last put on the list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Locality {
    /// Requests for something that no earlier one had asked for.
    pub requests: u64,
    /// The bytes of the segment that they cover.
    pub bytes: u64,
    /// Their whole sizes, with what lies in other segments.
    pub requested: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct SegmentModel {
    pub home: Servers,
    pub flash: Servers,
    pub size: u64,
}

impl SegmentModel {
    /// How much of a segment to lift. The head that hides the start-up comes first. It grows into
    /// the share of the file that flash has `spare` room for, since the two tiers' bandwidths
    /// then add up, but never so far that the disks would finish first.
    pub fn head(&self, latency: Option<f64>, spare: f64, block: BlockSize) -> u64 {
        let (size, striping) = (self.size as f64, self.home.striping);
        let balanced = self.flash.bandwidth() / (self.flash.bandwidth() + self.home.bandwidth());
        let wanted = (self.home.head_size(latency) as f64).max(spare * size);
        let head = wanted.min(balanced.min(0.5) * size);
        // Whole rows of stripes leave every disk the same share of the body.
        let row = (striping.servers * striping.stripe).next_multiple_of(block.bytes());
        let unit = if row as f64 <= head { row } else { block.bytes() };
        (head / unit as f64).round().max(1.0) as u64 * unit
    }

    /// What the requests for `bytes` of the segment cost `tier`, if they are like those seen.
    fn requests_cost(tier: Servers, seen: Locality, bytes: u64) -> f64 {
        let mean = (seen.requested / seen.requests.max(1)).max(1);
        tier.read_cost(mean) * bytes as f64 / mean as f64
    }

    /// Whether to load the segment now. As many requests are expected as have come, if it has
    /// room for them. They must cost more than the load; twice as much, unless earlier reads
    /// have `vouched` for the segment.
    pub fn is_worth_loading(&self, seen: Locality, vouched: bool) -> bool {
        let to_come = seen.bytes.min(self.size.saturating_sub(seen.bytes));
        let margin = if vouched { 1 } else { 2 };
        self.outweigh_a_load(seen, to_come / margin)
    }

    /// Whether requests like those seen, for `bytes` in all, cost more than a load.
    fn outweigh_a_load(&self, seen: Locality, bytes: u64) -> bool {
        bytes >= self.size / SPARSEST
            && Self::requests_cost(self.home, seen, bytes) >= self.home.read_cost(self.size)
    }

    /// Whether one load would have been cheaper than the requests.
    pub fn is_strong(&self, seen: Locality) -> bool {
        seen.bytes >= self.size - self.size / 4 || self.outweigh_a_load(seen, seen.bytes)
    }

    /// Whether a byte of flash saves more as part of a `head` than as a copy of a request.
    pub fn prefers_head(&self, seen: Locality, head: u64) -> bool {
        let [at_home, on_flash] =
            [self.home, self.flash].map(|tier| Self::requests_cost(tier, seen, seen.bytes));
        let by_head = (at_home - self.home.read_cost(self.size - head)) / head as f64;
        by_head > (at_home - on_flash).max(0.0) / seen.bytes as f64
    }

    /// Whether requests like those seen would cost less on flash.
    pub fn are_critical(&self, seen: Locality) -> bool {
        let [at_home, on_flash] =
            [self.home, self.flash].map(|tier| Self::requests_cost(tier, seen, seen.bytes));
        on_flash < at_home
    }

    /// Whether a stream gains from a `head`: skipping it costs the disks a start-up.
    pub fn helps_a_stream(&self, head: u64) -> bool {
        head as f64 >= self.home.figures.startup * self.home.bandwidth()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::extent::Striping;
    use crate::store::figures::Figures;

    const K: u64 = 1 << 10;
    const M: u64 = 1 << 20;

    fn servers(servers: u64, startup: f64, bandwidth: f64) -> Servers {
        let figures = Figures { startup, per_byte: 1.0 / bandwidth };
        Servers { figures, striping: Striping { servers, stripe: 64 * K } }
    }

    /// Loading a segment costs 2 ms and 20.97 ms. A read of 8 KiB costs 2.16/8 ms.
    fn model() -> SegmentModel {
        SegmentModel { home: servers(8, 2e-3, 50e6), flash: servers(4, 1e-4, 110e6), size: 8 * M }
    }

    fn seen(requests: u64, len: u64) -> Locality {
        Locality { requests, bytes: requests * len, requested: requests * len }
    }

    #[test]
    fn sizes_match_values_worked_by_hand() {
        // The paper's disk: 70 MB/s for 12 ms.
        assert_eq!(servers(1, 8e-3, 70e6).head_size(Some(12e-3)).div_ceil(1000), 840);
        let home = model().home;
        assert_eq!(
            [home.head_size(None), home.body_size()].map(|n| (n + 500) / 1000),
            [1040, 7200]
        );
        assert_eq!(home.segment_size(None, None), 8 * M);
    }

    #[test]
    fn head_grows_into_spare_flash_until_the_tiers_finish_together() {
        let head = |model: SegmentModel, spare| model.head(None, spare, BlockSize::DEFAULT);
        assert_eq!([0.0, 0.25, 9.0].map(|spare| head(model(), spare)), [M, 2 * M, 4 * M]);
        let one_slow_device = SegmentModel { flash: servers(1, 1e-4, 400e6 / 7.0), ..model() };
        assert_eq!(head(one_slow_device, 9.0), M);
    }

    #[test]
    fn segment_is_loaded_once_the_expected_requests_cost_more() {
        let first =
            |vouched| (1..1024).find(|&n| model().is_worth_loading(seen(n, 8 * K), vouched));
        assert_eq!((first(true), first(false)), (Some(86), Some(171)));
        assert!(!model().is_worth_loading(seen(1000, 8 * K), false), "too little is left");
        assert!(!model().is_worth_loading(seen(1, 4 * M), true));
    }

    #[test]
    fn sparse_requests_earn_nothing_however_cheap_a_load_looks() {
        let model = SegmentModel { home: servers(8, 8e-3, 500e6), ..model() };
        assert!(
            !model.is_strong(seen(80, 8 * K)) && !model.is_worth_loading(seen(80, 8 * K), true)
        );
        assert!(!model.is_worth_loading(seen(160, 8 * K), false));
    }

    #[test]
    fn few_small_requests_are_cached_whole_and_many_earn_a_head() {
        let model = model();
        assert!(model.is_strong(seen(100, 8 * K)) && !model.is_strong(seen(80, 8 * K)));
        assert!(!model.prefers_head(seen(100, 8 * K), M));
        assert!(model.prefers_head(seen(200, 8 * K), M));
    }
}
