//! Roughly how long `ufs:` takes on an emulator. It sizes workloads and never judges them, and it
//! knows nothing of the driver.

use slacache_testbed::Figures;

/// Requests that each have to position their disks.
#[derive(Clone, Copy)]
pub struct Requests {
    pub count: f64,
    pub bytes_each: f64,
    /// How many are under way at once.
    pub concurrency: f64,
}

impl Requests {
    pub fn seconds(self, figures: &Figures) -> f64 {
        let disks = figures.hdd_servers as f64;
        let disks_each = (self.bytes_each / figures.hdd_stripe as f64).clamp(1.0, disks);
        let each = figures.hdd_startup.as_secs_f64()
            + self.bytes_each / disks_each / (1e6 * figures.hdd_speed as f64);
        self.count * each / self.concurrency.min(disks / disks_each)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_requests_use_a_disk_each_and_long_ones_take_turns_on_all() {
        let milliseconds = |bytes_each, concurrency| {
            let requests = Requests { count: 80.0, bytes_each, concurrency };
            (1e3 * requests.seconds(&Figures::default())).round()
        };
        // 2 ms to position, and 1 ms for 50 kB.
        assert_eq!(milliseconds(50e3, 4.0), 60.0);
        assert_eq!(milliseconds(50e3, 16.0), 30.0);
        assert_eq!(milliseconds(4e6, 4.0), 960.0);
    }
}
