//! Finds where in a file the size of the requests changes.
//!
//! Two sets of requests are *distinct* by as much as their coefficient of variation rises when
//! they are taken together. HARL compares a running figure with its last value, which notices a
//! change ever later as a region grows; here a few requests on either side of a place are compared.

/// How many requests on each side of a place are compared.
const SIDE: usize = 8;
/// The rise that starts a new region: HARL's 100%.
const THRESHOLD: f64 = 1.0;
/// Equal sizes have no variation at all, and then any difference would be an infinite rise.
const LEAST_VARIATION: f64 = 0.09;

/// A request's first offset and its bytes.
pub type Asked = (u64, u64);

/// The mean and the mean square of some sizes.
#[derive(Clone, Copy)]
struct Moments {
    mean: f64,
    square: f64,
}

impl Moments {
    fn of(requests: &[Asked]) -> Moments {
        let sizes = requests.iter().map(|&(_, size)| size as f64);
        let (sum, squares) = sizes.fold((0.0, 0.0), |(a, b), size| (a + size, b + size * size));
        Moments { mean: sum / requests.len() as f64, square: squares / requests.len() as f64 }
    }

    /// Of both together, where `other` has the given share of the weight.
    fn with(self, other: Moments, share: f64) -> Moments {
        Moments {
            mean: self.mean + share * (other.mean - self.mean),
            square: self.square + share * (other.square - self.square),
        }
    }

    fn variation(self) -> f64 {
        (self.square - self.mean * self.mean).max(0.0).sqrt() / self.mean
    }

    fn distinction(self, other: Moments) -> f64 {
        let apart = self.variation().max(other.variation()).max(LEAST_VARIATION);
        self.with(other, 0.5).variation() / apart - 1.0
    }
}

#[derive(Clone, Copy)]
struct Stretch {
    /// The offsets of its first and its last request.
    start: u64,
    last: u64,
    count: usize,
    moments: Moments,
}

/// The places where the nearest requests are most distinct, as indices.
fn cuts(requests: &[Asked]) -> Vec<usize> {
    let sides: Vec<Moments> = requests.windows(SIDE).map(Moments::of).collect();
    let scores: Vec<f64> =
        sides.iter().zip(sides.iter().skip(SIDE)).map(|(a, b)| a.distinction(*b)).collect();
    let is_peak = |&at: &usize| {
        let (before, after) = (&scores[at.saturating_sub(SIDE - 1)..at], &scores[at..]);
        scores[at] >= THRESHOLD
            && before.iter().all(|&other| other < scores[at])
            && after.iter().take(SIDE).all(|&other| other <= scores[at])
    };
    (0..scores.len()).filter(is_peak).map(|at| at + SIDE).collect()
}

/// Sizes change somewhere past the offset `after`, and by `start`.
struct Change {
    after: u64,
    start: u64,
    distinction: f64,
}

/// Each place where one kind of request changes.
fn changes(mut requests: Vec<Asked>) -> Vec<Change> {
    requests.sort_unstable();
    // Or many passes over the file would fill both sides with one request each.
    requests.dedup();
    if requests.is_empty() {
        return Vec::new();
    }
    let (mut stretches, mut first) = (Vec::<Stretch>::new(), 0);
    for end in cuts(&requests).into_iter().chain([requests.len()]) {
        let moments = Moments::of(&requests[first..end]);
        let (start, last) = (requests[first].0, requests[end - 1].0);
        let mut next = Stretch { start, last, count: end - first, moments };
        // Among sizes that vary, chance makes a few neighbours distinct. Whole stretches are not.
        while let Some(last) =
            stretches.pop_if(|last| last.moments.distinction(next.moments) < THRESHOLD)
        {
            let count = last.count + next.count;
            let moments = last.moments.with(next.moments, next.count as f64 / count as f64);
            next = Stretch { start: last.start, count, moments, ..next };
        }
        stretches.push(next);
        first = end;
    }
    let change = |pair: &[Stretch]| Change {
        after: pair[0].last,
        start: pair[1].start,
        distinction: pair[0].moments.distinction(pair[1].moments),
    };
    stretches.windows(2).map(change).collect()
}

/// The starts of at most `most` regions, the first of them 0. Each of `kinds` is looked at by
/// itself, so that large writes do not hide where small reads change.
pub fn divide(kinds: impl IntoIterator<Item = Vec<Asked>>, most: usize) -> Vec<u64> {
    let mut changes: Vec<_> = kinds.into_iter().flat_map(changes).collect();
    // Reads and writes that change at one place need not both have a request right there.
    changes.sort_by_key(|change| change.start);
    changes.dedup_by(|later, earlier| {
        let same = later.after < earlier.start;
        if same {
            earlier.distinction = earlier.distinction.max(later.distinction);
        }
        same
    });
    // Keeping the most distinct is the same as raising the threshold until few enough are left.
    changes.sort_by(|a, b| b.distinction.total_cmp(&a.distinction));
    let mut starts = std::collections::BTreeSet::from([0]);
    for Change { start, .. } in changes {
        if starts.len() < most {
            starts.insert(start);
        }
    }
    starts.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const K: u64 = 1 << 10;

    fn end_to_end(sizes: impl IntoIterator<Item = u64>) -> Vec<Asked> {
        let next = |offset: &mut u64, size| Some((std::mem::replace(offset, *offset + size), size));
        sizes.into_iter().scan(0, next).collect()
    }

    /// Each pair is a size and a count.
    fn runs(runs: &[(u64, usize)]) -> Vec<Asked> {
        end_to_end(runs.iter().flat_map(|&(size, count)| vec![size; count]))
    }

    #[test]
    fn region_starts_with_the_first_request_of_a_new_size_however_long_the_last_was() {
        let requests = runs(&[(64 * K, 100_000), (128 * K, 8), (4096 * K, 16), (4 * K, 50)]);
        let starts = [0, 100_000, 100_008, 100_024].map(|index| requests[index].0);
        assert_eq!(divide([requests.repeat(3)], 100), starts);
    }

    #[test]
    fn sizes_that_vary_alike_everywhere_are_one_region() {
        let mut random = fastrand::Rng::with_seed(1);
        let uneven = end_to_end((0..100_000).map(|_| random.u64(1..1024) * K));
        let with_headers = runs(&[(100, 1), (1024 * K, 20)].repeat(50));
        assert_eq!(divide([uneven, with_headers, Vec::new(), vec![(7, 1)]], 100), [0]);
    }

    #[test]
    fn change_that_reads_and_writes_both_show_starts_one_region() {
        let requests = runs(&[(8 * K, 101), (512 * K, 100), (64 * K, 100)]);
        let kinds = [0, 1].map(|first| requests.iter().skip(first).step_by(2).copied().collect());
        assert_eq!(divide(kinds, 100), [0, requests[101].0, requests[201].0]);
    }

    #[test]
    fn slightest_changes_are_dropped_first() {
        let requests = runs(&[(64 * K, 50), (128 * K, 50), (4096 * K, 50), (2048 * K, 50)]);
        assert_eq!(divide([requests.clone()], 2), [0, requests[100].0]);
    }
}
