//! One workload on one site: `ufs:` and the driver in turn, and the ratio of their speeds.

use std::fmt;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{
    launcher::Interrupted,
    rows::Workload,
    runner::{Runner, Side},
    site::Site,
    spread::{Spread, in_turn},
};

/// Marks an error that says nothing about the driver.
#[derive(Debug)]
pub struct BaselineFailed;

impl fmt::Display for BaselineFailed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("ROMIO's own driver failed")
    }
}

fn blame_baseline(error: anyhow::Error) -> anyhow::Error {
    if error.is::<Interrupted>() { error } else { error.context(BaselineFailed) }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Comparison {
    pub ufs_seconds: Spread,
    pub driver_seconds: Spread,
    pub ratio: Spread,
    /// The ratio of a driver that is given the emulator's figures.
    pub with_true_figures: Option<Spread>,
}

impl Comparison {
    /// `true_figures` adds a third side, if the site is emulated.
    pub fn measure(
        runner: &Runner,
        site: &Site,
        workload: &Workload,
        runs: u16,
        true_figures: bool,
    ) -> Result<Self> {
        let figures = site.true_figures();
        let informed = true_figures && site.testbed().is_some();
        let rounds = in_turn(runs, 2 + usize::from(informed), |side| {
            let speed = match side {
                0 => runner.baseline(site, workload).map_err(blame_baseline)?,
                1 => runner.last_job(site, workload, Side::Driver(&[]), 1)?.speed,
                _ => runner.last_job(site, workload, Side::Driver(&figures), 1)?.speed,
            };
            Ok(speed.seconds)
        })?;
        Ok(Self::of(&rounds))
    }

    /// From each round's seconds by side. All sides move the same bytes.
    pub fn of(rounds: &[Vec<f64>]) -> Self {
        let seconds = |side: usize| Spread::of(rounds.iter().map(|round| round[side]));
        let ratio =
            |side| Spread::of(rounds.iter().filter_map(|round| Some(round[0] / round.get(side)?)));
        Self {
            ufs_seconds: seconds(0).expect("a round"),
            driver_seconds: seconds(1).expect("a round"),
            ratio: ratio(1).expect("a round"),
            with_true_figures: ratio(2),
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (ufs, driver) = (self.ufs_seconds.median, self.driver_seconds.median);
        let Spread { least, median, most } = self.ratio;
        write!(
            f,
            "baseline {ufs:.3} s, driver {driver:.3} s, {median:.2}× ({least:.2}–{most:.2})"
        )?;
        if let Some(Spread { least, median, most }) = self.with_true_figures {
            write!(f, ", with the true figures {median:.2}× ({least:.2}–{most:.2})")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_run_is_compared_with_the_baseline_of_its_own_round() {
        let rounds = [vec![1.0, 0.5, 1.0], vec![8.0, 2.0, 16.0], vec![3.0, 6.0, 1.0]];
        let comparison = Comparison::of(&rounds);
        assert_eq!(comparison.ratio, Spread { least: 0.5, median: 2.0, most: 4.0 });
        assert_eq!(comparison.with_true_figures.unwrap().median, 1.0);
        assert_eq!(Comparison::of(&[vec![1.0, 2.0]]).with_true_figures, None);
    }
}
