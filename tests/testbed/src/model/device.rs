//! One disk or flash server, which serves one request at a time in the order of arrival.

use std::{ops::Range, time::Duration};

use super::Service;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Position {
    file: u64,
    offset: u64,
}

#[derive(Clone)]
pub struct Device {
    startup: Duration,
    megabytes_per_second: u64,
    /// When, and where, the accepted work ends.
    idle_at: Duration,
    head: Option<Position>,
}

impl Device {
    pub fn new(startup: Duration, megabytes_per_second: u64) -> Self {
        Self { startup, megabytes_per_second, idle_at: Duration::ZERO, head: None }
    }

    /// Queues a new request.
    pub fn serve(&mut self, now: Duration, file: u64, bytes: Range<u64>) -> Service {
        let passing = (self.head)
            .filter(|head| head.file == file && head.offset <= bytes.start)
            .map(|head| self.time_to_pass(bytes.start - head.offset))
            .filter(|&time| time <= self.startup);
        let offset = bytes.end;
        self.head = Some(Position { file, offset });
        Service {
            seeks: passing.is_none().into(),
            ..self.occupy(now, passing.unwrap_or(self.startup), bytes)
        }
    }

    /// Lengthens a request that is already queued. It needs no positioning, and any request
    /// that has arrived since still decides where the head ends up.
    pub fn extend(&mut self, now: Duration, file: u64, bytes: Range<u64>) -> Service {
        let at = |offset| Some(Position { file, offset });
        if self.head == at(bytes.start) {
            self.head = at(bytes.end);
        }
        self.occupy(now, Duration::ZERO, bytes)
    }

    fn occupy(&mut self, now: Duration, positioning: Duration, bytes: Range<u64>) -> Service {
        let start = self.idle_at.max(now);
        self.idle_at = start + positioning + self.time_to_pass(bytes.end - bytes.start);
        Service { start, finish: self.idle_at, seeks: 0 }
    }

    fn time_to_pass(&self, bytes: u64) -> Duration {
        Duration::from_nanos(bytes.saturating_mul(1000) / self.megabytes_per_second)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Start and finish in microseconds, and seeks, of a request that arrives at `now` on a disk
    /// that is busy until 3000 with the first 50,000 bytes of file 1.
    fn second_request(now: u64, file: u64, bytes: Range<u64>) -> (u128, u128, u64) {
        let mut disk = Device::new(Duration::from_millis(2), 50);
        disk.serve(Duration::ZERO, 1, 0..50_000);
        let service = disk.serve(Duration::from_micros(now), file, bytes);
        let (start, finish) = (service.start.as_micros(), service.finish.as_micros());
        (start, finish, service.seeks)
    }

    #[test]
    fn continuing_in_a_file_costs_no_positioning() {
        assert_eq!(second_request(0, 1, 50_000..100_000), (3000, 4000, 0));
    }

    #[test]
    fn a_short_gap_forward_costs_the_time_to_pass_it() {
        assert_eq!(second_request(0, 1, 75_000..125_000), (3000, 4500, 0));
    }

    #[test]
    fn a_long_gap_a_step_back_and_another_file_each_cost_a_seek() {
        assert_eq!(second_request(0, 1, 200_000..250_000), (3000, 6000, 1));
        assert_eq!(second_request(0, 1, 49_999..99_999), (3000, 6000, 1));
        assert_eq!(second_request(0, 2, 50_000..100_000), (3000, 6000, 1));
    }

    #[test]
    fn idle_time_is_not_saved_up() {
        assert_eq!(second_request(9000, 1, 50_000..100_000), (9000, 10_000, 0));
    }
}
