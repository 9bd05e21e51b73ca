//! The servers as a caller meets them: when a call returns, what is counted, and what fails.
//! Like the model under it, this reads no clock and no file.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    time::Duration,
};

use rustix::io::Errno;

use crate::{
    Counters, Fault, Figures, Tier,
    model::{Model, Transfer},
    tier::Area,
};

/// The kernel hands over a long read or write in pieces of this many bytes, one after another.
/// Served apart, the pieces of concurrent calls would each pay for a seek that no real server
/// makes. This size is the largest that fits FUSE's 256 pages at any alignment, and no program
/// asks for it, so a piece of exactly this size means that the call goes on.
const PIECE: u32 = 255 * 4096 + 1;

/// With `cut_calls`, each piece is a request of its own. They are FUSE's 256 pages long, so the
/// first is a little shorter if the caller's buffer does not start on a page.
const CUT_PIECE: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
    /// A write to a file opened with `O_SYNC` or `O_DSYNC`.
    WriteThrough,
}

/// What an operation needs of its directory.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    Read,
    Change,
    /// A change that takes up this many bytes.
    Space(u64),
}

/// A read or write, or one piece of it.
pub struct Call {
    pub thread: u32,
    pub direction: Direction,
    pub area: Area,
    pub file: u64,
    pub bytes: Range<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Timing {
    pub reply_at: Duration,
    pub finish: Duration,
}

/// A call whose next piece is awaited.
struct Unfinished {
    direction: Direction,
    file: u64,
    bytes: Range<u64>,
    reply_at: Duration,
}

#[derive(Default)]
struct Condition {
    counters: Counters,
    fault: Option<Fault>,
}

pub struct Servers {
    model: Model,
    write_behind: Duration,
    cut_calls: bool,
    areas: BTreeMap<Area, Condition>,
    unfinished_by_thread: HashMap<u32, Unfinished>,
}

impl Servers {
    pub fn new(figures: &Figures) -> Self {
        let areas = [Area::Pfs]
            .into_iter()
            .chain((0..figures.hdd_servers).map(Area::Hdd))
            .chain((0..figures.ssd_servers).map(Area::Ssd));
        Self {
            model: Model::new(figures),
            write_behind: figures.write_behind,
            cut_calls: figures.cut_calls,
            areas: areas.map(|area| (area, Condition::default())).collect(),
            unfinished_by_thread: HashMap::new(),
        }
    }

    /// The most that the kernel should hand over at once.
    pub fn longest_piece(&self) -> u32 {
        if self.cut_calls { CUT_PIECE } else { PIECE }
    }

    pub fn areas(&self) -> impl Iterator<Item = (Area, Counters)> {
        (self.areas.iter()).map(|(&area, condition)| (area, condition.counters))
    }

    pub fn counters(&self, tier: Tier) -> Counters {
        self.areas().filter_map(|(area, counters)| tier.contains(area).then_some(counters)).sum()
    }

    pub fn reset_counters(&mut self) {
        for condition in self.areas.values_mut() {
            condition.counters = Counters::default();
        }
    }

    pub fn fault(&self, area: Area) -> Option<Fault> {
        self.areas[&area].fault
    }

    pub fn set_fault(&mut self, tier: Tier, fault: Option<Fault>) {
        for (&area, condition) in &mut self.areas {
            if tier.contains(area) {
                condition.fault = fault;
            }
        }
    }

    /// Fails as the directory's fault dictates, and takes the space from what it has left.
    pub fn admit(&mut self, area: Area, need: Need) -> Result<(), Errno> {
        match (&mut self.condition(area).fault, need) {
            (Some(Fault::Io), _) => Err(Errno::IO),
            (Some(Fault::ReadOnly), Need::Change | Need::Space(_)) => Err(Errno::ROFS),
            (Some(Fault::Full { after }), Need::Space(bytes)) => {
                let fits = bytes.max(1) <= *after;
                *after = after.saturating_sub(bytes);
                fits.then_some(()).ok_or(Errno::NOSPC)
            }
            _ => Ok(()),
        }
    }

    /// Queues and counts `call`, which arrives at `now`.
    pub fn serve(&mut self, now: Duration, call: Call) -> Timing {
        let earlier = (self.unfinished_by_thread.remove(&call.thread)).filter(|earlier| {
            (earlier.direction, earlier.file, earlier.bytes.end)
                == (call.direction, call.file, call.bytes.start)
        });
        let request_start = earlier.as_ref().map_or(&call.bytes, |e| &e.bytes).start;
        let transfer =
            Transfer { area: call.area, file: call.file, bytes: call.bytes.clone(), request_start };
        let service = self.model.serve(now, &transfer);

        let length = call.bytes.end - call.bytes.start;
        let counters = &mut self.condition(call.area).counters;
        let (calls, bytes) = match call.direction {
            Direction::Read => (&mut counters.reads, &mut counters.bytes_read),
            _ => (&mut counters.writes, &mut counters.bytes_written),
        };
        *calls += u64::from(earlier.is_none());
        *bytes += length;
        counters.seeks += service.seeks;

        let mut reply_at = match call.direction {
            Direction::Write => service.start.saturating_sub(self.write_behind),
            _ => service.finish,
        }
        .max(earlier.map_or(now, |earlier| earlier.reply_at));
        if !self.cut_calls && length == u64::from(PIECE) {
            // The last piece does the waiting, so that the whole call is queued without delay.
            let unfinished = Unfinished {
                direction: call.direction,
                file: call.file,
                bytes: request_start..call.bytes.end,
                reply_at,
            };
            self.unfinished_by_thread.insert(call.thread, unfinished);
            reply_at = now;
        }
        Timing { reply_at, finish: service.finish }
    }

    fn condition(&mut self, area: Area) -> &mut Condition {
        self.areas.entry(area).or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: Area = Area::Hdd(0);

    /// Microseconds until the reply, for a call at time zero by thread and file `id`.
    fn reply(servers: &mut Servers, id: u32, direction: Direction, bytes: Range<u64>) -> u128 {
        let call = Call { thread: id, direction, area: DISK, file: id.into(), bytes };
        servers.serve(Duration::ZERO, call).reply_at.as_micros()
    }

    #[test]
    fn a_write_returns_once_twenty_milliseconds_of_work_are_ahead_of_it() {
        let mut servers = Servers::new(&Figures::default());
        // Each takes 2 ms to position and 10 ms to move, so they start at 0, 12, 24 and 36 ms.
        let replies = [1, 2, 3, 4].map(|id| reply(&mut servers, id, Direction::Write, 0..500_000));
        assert_eq!(replies, [0, 0, 4000, 16_000]);
    }

    #[test]
    fn reads_and_synchronous_writes_wait_for_the_device() {
        let servers = &mut Servers::new(&Figures::default());
        assert_eq!(reply(servers, 1, Direction::WriteThrough, 0..50_000), 3000);
        assert_eq!(reply(servers, 2, Direction::Read, 0..50_000), 6000);
    }

    #[test]
    fn the_pieces_of_a_long_call_are_one_request() {
        let servers = &mut Servers::new(&Figures::default());
        let cut = PIECE.into();
        assert_eq!(reply(servers, 1, Direction::Read, 0..cut), 0);
        assert_eq!(reply(servers, 2, Direction::Read, 0..cut), 0);
        reply(servers, 1, Direction::Read, cut..2_000_000);
        // Two seeks of 2 ms, and 4 MB at 50 MB/s.
        assert_eq!(reply(servers, 2, Direction::Read, cut..2_000_000), 84_000);
        let counters = servers.counters(Tier::Disks);
        assert_eq!((counters.reads, counters.seeks), (2, 2));
    }

    #[test]
    fn the_pieces_of_a_cut_call_each_wait_and_pay_for_their_own_positioning() {
        let servers = &mut Servers::new(&Figures { cut_calls: true, ..Figures::default() });
        assert_eq!(servers.longest_piece(), 1 << 20);
        // Even a piece of the size that otherwise means that the call goes on.
        let cut = PIECE.into();
        assert_eq!(reply(servers, 1, Direction::Read, 0..cut), 22_889);
        reply(servers, 2, Direction::Read, 0..cut);
        reply(servers, 1, Direction::Read, cut..2_000_000);
        // Four seeks of 2 ms, and 4 MB at 50 MB/s.
        assert_eq!(reply(servers, 2, Direction::Read, cut..2_000_000), 88_000);
        let counters = servers.counters(Tier::Disks);
        assert_eq!((counters.reads, counters.seeks), (4, 4));
    }

    #[test]
    fn a_filling_directory_takes_its_allowance_and_then_only_shrinks() {
        let mut servers = Servers::new(&Figures::default());
        servers.set_fault(Tier::Hdd(0), Some(Fault::Full { after: 100 }));
        assert_eq!(servers.admit(DISK, Need::Space(60)), Ok(()));
        assert_eq!(servers.admit(DISK, Need::Space(60)), Err(Errno::NOSPC));
        assert_eq!(servers.admit(DISK, Need::Space(0)), Err(Errno::NOSPC));
        assert_eq!(servers.admit(DISK, Need::Change), Ok(()));
        assert_eq!(servers.admit(Area::Hdd(1), Need::Space(60)), Ok(()));
    }
}
