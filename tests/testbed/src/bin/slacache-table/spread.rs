//! Repeated measurements: their order, median and range.

use anyhow::Result;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    /// `None` if there are no values.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        Some(Self {
            least: values[0],
            median: values[last / 2].midpoint(values[last.div_ceil(2)]),
            most: values[last],
        })
    }
}

/// The median of each figure that `run` returns, over at least one run.
pub fn median_of<const N: usize>(
    runs: u16,
    run: impl Fn() -> Result<[f64; N]>,
) -> Result<[f64; N]> {
    let runs = (0..runs).map(|_| run()).collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|index| median(&runs, |figures| figures[index])))
}

/// The median of one figure, over at least one run.
pub fn median<T>(runs: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    Spread::of(runs.iter().map(figure)).expect("a run").median
}

/// Calls `run` for each of `sides`, `runs` times, and returns each time's results by side.
///
/// The order is reversed every other time: with a fixed order, `ufs:` measured against itself
/// can come out a tenth faster in second place.
pub fn in_turn<T>(
    runs: u16,
    sides: usize,
    mut run: impl FnMut(usize) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let round = |number| {
        if number % 2 == 0 {
            return (0..sides).map(&mut run).collect();
        }
        let backwards = (0..sides).rev().map(&mut run).collect::<Result<Vec<T>>>()?;
        Ok(backwards.into_iter().rev().collect())
    };
    (0..runs).map(round).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle_value_or_halfway_between_the_middle_two() {
        let odd = Spread::of([9.0, 1.0, 2.0]).unwrap();
        assert_eq!((odd.least, odd.median, odd.most), (1.0, 2.0, 9.0));
        assert_eq!(Spread::of([9.0, 1.0, 2.0, 4.0]).unwrap().median, 3.0);
        assert_eq!(Spread::of([]), None);
    }
}
