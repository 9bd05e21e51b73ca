//! How long requests take. Nothing here reads a clock or a file: a time is a `Duration` since
//! the mount, and the caller says what time it is.

mod device;
mod stripe;

use std::{ops::Range, time::Duration};

use crate::{Figures, tier::Area};
use device::Device;
use stripe::Striping;

/// Bytes of one file to read or write.
#[derive(Clone, Debug)]
pub struct Transfer {
    pub area: Area,
    pub file: u64,
    pub bytes: Range<u64>,
    /// Where the caller's request began: before `bytes` if this is a later piece of it.
    pub request_start: u64,
}

/// When a transfer is served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Service {
    /// When the last of its devices turns to it.
    pub start: Duration,
    /// When the last of its devices is done with it.
    pub finish: Duration,
    pub seeks: u64,
}

impl Service {
    fn and(self, other: Self) -> Self {
        Self {
            start: self.start.max(other.start),
            finish: self.finish.max(other.finish),
            seeks: self.seeks + other.seeks,
        }
    }
}

/// Every device, and the work that each has accepted.
pub struct Model {
    striping: Striping,
    disks: Vec<Device>,
    flash: Vec<Device>,
}

impl Model {
    pub fn new(figures: &Figures) -> Self {
        Self {
            striping: Striping { stripe: figures.hdd_stripe, disks: figures.hdd_servers as u64 },
            disks: vec![Device::new(figures.hdd_startup, figures.hdd_speed); figures.hdd_servers],
            flash: vec![Device::new(figures.ssd_startup, figures.ssd_speed); figures.ssd_servers],
        }
    }

    /// Queues `transfer`, which arrives at `now`, on its devices.
    pub fn serve(&mut self, now: Duration, transfer: &Transfer) -> Service {
        // `local` maps an offset in the file to one on the device.
        let serve_on = |device: &mut Device, local: &dyn Fn(u64) -> u64| {
            let bytes = local(transfer.bytes.start)..local(transfer.bytes.end);
            if bytes.is_empty() {
                Service::default()
            } else if local(transfer.request_start) < bytes.start {
                device.extend(now, transfer.file, bytes)
            } else {
                device.serve(now, transfer.file, bytes)
            }
        };
        match transfer.area {
            Area::Hdd(index) => serve_on(&mut self.disks[index], &|offset| offset),
            Area::Ssd(index) => serve_on(&mut self.flash[index], &|offset| offset),
            Area::Pfs => (self.disks.iter_mut().zip(0..))
                .map(|(disk, index)| serve_on(disk, &|end| self.striping.held_below(index, end)))
                .fold(Service::default(), Service::and),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KIB: u64 = 1024;
    /// 64 KiB at 50 MB/s.
    const STRIPE: Duration = Duration::from_nanos(1_310_720);
    const SEEK: Duration = Duration::from_millis(2);

    fn serve(model: &mut Model, area: Area, file: u64, kib: Range<u64>, from: u64) -> Service {
        let transfer = Transfer {
            area,
            file,
            bytes: kib.start * KIB..kib.end * KIB,
            request_start: from * KIB,
        };
        model.serve(Duration::ZERO, &transfer)
    }

    #[test]
    fn a_striped_request_uses_its_disks_at_once_and_positions_each_once() {
        let mut model = Model::new(&Figures::default());
        let service = serve(&mut model, Area::Pfs, 1, 0..4096, 0);
        assert_eq!((service.finish, service.seeks), (SEEK + 8 * STRIPE, 8));
    }

    #[test]
    fn a_single_disk_shares_its_queue_with_the_striped_directory() {
        let mut model = Model::new(&Figures::default());
        serve(&mut model, Area::Pfs, 1, 64..128, 64);
        let mut start_on = |area, file| serve(&mut model, area, file, 0..64, 0).start;
        assert_eq!(start_on(Area::Hdd(1), 2), SEEK + STRIPE);
        assert_eq!(start_on(Area::Hdd(0), 3), Duration::ZERO);
        assert_eq!(start_on(Area::Ssd(1), 4), Duration::ZERO);
    }

    #[test]
    fn flash_has_its_own_figures() {
        let mut model = Model::new(&Figures::default());
        // 0.1 ms, and 11 KiB at 110 MB/s.
        let service = serve(&mut model, Area::Ssd(0), 1, 0..11, 0);
        assert_eq!(service.finish, Duration::from_nanos(100_000 + 102_400));
    }

    #[test]
    fn requests_cost_the_same_whole_or_in_interleaved_pieces() {
        let mut model = Model::new(&Figures::default());
        let pieces = [(1, 0..100), (2, 0..600), (1, 100..1024), (2, 600..1024)];
        let all = (pieces.into_iter())
            .map(|(file, kib)| serve(&mut model, Area::Pfs, file, kib, 0))
            .fold(Service::default(), Service::and);
        assert_eq!((all.finish, all.seeks), (2 * (SEEK + 2 * STRIPE), 16));
    }
}
