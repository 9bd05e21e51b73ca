//! Folds one rank's requests into streams, and finds the loops among them. Pure.

use bytemuck::{Pod, Zeroable};
use hashbrown::HashMap;

use crate::clock::Moment;
use crate::extent::Extent;
use crate::request::Strided;

/// A loop is found if it has no more irregular steps than this.
const REMEMBERED: usize = 8192;

/// Requests of one shape, each a fixed step after the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Stream {
    /// The latest request, from its first byte to its last.
    pub reach: Extent,
    pub bytes: u64,
    pub dimensions: u64,
    pub shape: u64,
    pub time: Moment,
    pub step: i64,
    /// The requests so far.
    pub count: u64,
    /// How often the program has been here before, coming from the same place.
    pub repetitions: u64,
    /// When it was last here, if `repetitions` is positive.
    pub last_pass: Moment,
}

impl Stream {
    pub fn looping_since(&self) -> Option<Moment> {
        (self.repetitions > 0).then_some(self.last_pass)
    }

    /// Where the stream's first request was.
    pub fn start(&self) -> u64 {
        self.reach
            .offset
            .wrapping_sub((self.step as u64).wrapping_mul(self.count.saturating_sub(1)))
    }

    fn signature(&self) -> (u64, u64) {
        (self.shape, self.reach.offset)
    }
}

struct Visit {
    time: Moment,
    from: (u64, u64),
    repetitions: u64,
}

/// One rank's requests in one direction.
#[derive(Default)]
pub struct Tracker {
    stream: Stream,
    visits: HashMap<(u64, u64), Visit>,
}

impl Tracker {
    pub fn stream(&self) -> Stream {
        self.stream
    }

    pub fn observe(&mut self, request: &Strided, time: Moment) -> Stream {
        let before = self.stream;
        let (reach, shape) = (request.reach(), request.shape());
        let step = reach.offset.wrapping_sub(before.reach.offset) as i64;
        let alike = before.count > 0 && shape == before.shape;
        if alike && step != 0 && step == before.step {
            self.stream = Stream { reach, time, count: before.count + 1, ..before };
            return self.stream;
        }
        let (step, count) = if alike { (step, 2) } else { (0, 1) };
        let mut stream = Stream {
            reach,
            bytes: request.len(),
            dimensions: request.dimensions(),
            shape,
            time,
            step,
            count,
            ..Stream::default()
        };
        let from = before.signature();
        // Chance brings a program back to a place, but seldom by the same way.
        if let Some(visit) = self
            .visits
            .get(&stream.signature())
            .filter(|visit| visit.from == from || from == stream.signature())
        {
            (stream.repetitions, stream.last_pass) = (visit.repetitions + 1, visit.time);
        }
        if self.visits.len() >= REMEMBERED {
            self.visits.clear();
        }
        self.visits
            .insert(stream.signature(), Visit { time, from, repetitions: stream.repetitions });
        self.stream = stream;
        stream
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(offsets: &[u64]) -> Stream {
        let mut tracker = Tracker::default();
        for (time, &offset) in offsets.iter().enumerate() {
            tracker.observe(&Strided::contiguous(Extent::new(offset, 10)), Moment(time as u64));
        }
        tracker.stream()
    }

    #[test]
    fn fixed_step_folds_into_one_stream() {
        let stream = after(&[500, 0, 40, 80, 120]);
        assert_eq!((stream.step, stream.count, stream.looping_since()), (40, 4, None));
    }

    #[test]
    fn repeated_request_and_repeated_sweep_are_loops() {
        assert_eq!(after(&[7, 7, 7]).repetitions, 2);
        assert_eq!(after(&[0, 10, 20, 30, 0, 10, 20]).looping_since(), Some(Moment(1)));
        assert_eq!(after(&[90, 5, 60, 90, 5, 60]).looping_since(), Some(Moment(2)));
    }

    #[test]
    fn chance_revisit_is_no_loop_and_a_new_request_ends_one() {
        assert_eq!(after(&[90, 5, 60, 5]).looping_since(), None);
        assert_eq!(after(&[7, 7, 7, 100]).looping_since(), None);
    }
}
