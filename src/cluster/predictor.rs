//! Guesses a rank's next small writes from its earlier ones. Pure.
//!
//! It looks for the earlier point at which the latest steps and lengths were the same for longest,
//! and expects what followed there. That finds loops of any depth, such as rows within planes.

use crate::extent::Extent;

/// Two planes of an array with 512 rows in each are enough to find its pattern.
const REMEMBERED: usize = 1024;
/// Any two writes are some step apart, and a single repeat is often chance.
const LEAST_MATCH: usize = 2;

#[derive(Default)]
pub struct Predictor {
    last: u64,
    /// Each write's distance from the one before, and its length. The newest is last.
    steps: Vec<(u64, u64)>,
}

impl Predictor {
    pub fn observe(&mut self, write: Extent) {
        if self.steps.len() == 2 * REMEMBERED {
            self.steps.drain(..REMEMBERED);
        }
        let distance = write.offset.wrapping_sub(std::mem::replace(&mut self.last, write.offset));
        self.steps.push((distance, write.len));
    }

    /// The shift at which the history best matches its own end, and the steps that match. This
    /// is the Z algorithm, run backwards.
    fn best_period(&self) -> (usize, usize) {
        let (count, back) = (self.steps.len(), |age: usize| self.steps[self.steps.len() - 1 - age]);
        let (mut matches, mut best, mut known) = (vec![0; count], (1, 0), 0..0);
        // A loop that has repeated explains its first pass too. Or the end of an earlier loop would
        // match better than the one under way, and every pass would look like the last.
        let explained = |(shift, len): (usize, usize)| len + if len >= shift { shift } else { 0 };
        for shift in 1..count {
            let inherited = || matches[shift - known.start];
            let mut len = if shift < known.end { (known.end - shift).min(inherited()) } else { 0 };
            while shift + len < count && back(len) == back(shift + len) {
                len += 1;
            }
            matches[shift] = len;
            if shift + len > known.end {
                known = shift..shift + len;
            }
            if explained((shift, len)) > explained(best) {
                best = (shift, len);
            }
        }
        best
    }

    /// The next writes: as many as have followed the pattern so far.
    pub fn predict(&self) -> impl Iterator<Item = Extent> {
        let (period, matched) = self.best_period();
        let count = if matched < LEAST_MATCH { 0 } else { matched };
        let steps =
            self.steps[self.steps.len().saturating_sub(period)..].iter().cycle().take(count);
        steps.scan(self.last, |offset, &(distance, len)| {
            *offset = offset.wrapping_add(distance);
            (*offset < Extent::USABLE - len).then(|| Extent::new(*offset, len))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(offsets: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let mut predictor = Predictor::default();
        offsets.into_iter().for_each(|offset| predictor.observe(Extent::new(offset, 8)));
        predictor.predict().map(|extent| extent.offset).collect()
    }

    #[test]
    fn rows_within_planes_are_foreseen_across_the_end_of_a_plane() {
        let rows = || (0..).map(|row| 7 + row / 5 * 1000 + row % 5 * 20);
        assert_eq!(after(rows().take(13)), Vec::from_iter(rows().skip(13).take(7)));
    }

    #[test]
    fn second_plane_is_not_taken_to_end_after_each_row() {
        let rows = || (0..).map(|row| row / 30 * 1000 + row % 30 * 20);
        assert_eq!(after(rows().take(36)), Vec::from_iter(rows().skip(36).take(4)));
    }

    #[test]
    fn irregular_writes_and_offsets_outside_a_file_are_not_foreseen() {
        assert_eq!(after([5, 90, 20, 300, 41]), [0; 0]);
        assert_eq!(after([60, 50, 40, 30, 20, 10]), [0]);
    }
}
