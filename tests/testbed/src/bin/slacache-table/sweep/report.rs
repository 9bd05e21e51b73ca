//! The sweep's results, and their summary in Markdown.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::{comparison::Comparison, grid::Outcome};

/// No workload may stay under this ratio to `ufs:`.
pub const FLOOR: f64 = 0.8;
const WORST: usize = 5;

#[derive(Serialize)]
pub struct Entry {
    pub index: usize,
    pub workload: String,
    pub estimated_ufs_seconds: f64,
    /// The ratio of a first run that was under the floor, if the workload was run again.
    pub first_ratio: Option<f64>,
    pub outcome: Outcome,
}

#[derive(Serialize)]
pub struct Report {
    pub driver: String,
    pub seed: u64,
    pub overrides: BTreeMap<String, String>,
    pub workloads: Vec<Entry>,
}

/// Interpolates between the neighbours. `sorted` is not empty.
fn quantile(sorted: &[f64], share: f64) -> f64 {
    let position = share * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[position as usize], sorted[position.ceil() as usize]);
    below + (above - below) * position.fract()
}

impl Report {
    pub fn failures(&self) -> usize {
        self.workloads.iter().filter(|entry| matches!(entry.outcome, Outcome::Failed(_))).count()
    }

    /// The worst first.
    fn measured(&self) -> Vec<(&Entry, &Comparison)> {
        let measured = self.workloads.iter().filter_map(|entry| match &entry.outcome {
            Outcome::Measured(comparison) => Some((entry, comparison)),
            _ => None,
        });
        let mut measured: Vec<_> = measured.collect();
        measured.sort_by(|(_, a), (_, b)| a.ratio.median.total_cmp(&b.ratio.median));
        measured
    }

    pub fn markdown(&self) -> String {
        let measured = self.measured();
        let ratios: Vec<_> = measured.iter().map(|(_, sides)| sides.ratio.median).collect();
        let mut text = format!(
            "Seed {}: {} workload(s) measured, {} of them twice; {} failed, and {} not counted.\n",
            self.seed,
            ratios.len(),
            measured.iter().filter(|(entry, _)| entry.first_ratio.is_some()).count(),
            self.failures(),
            self.workloads.len() - ratios.len() - self.failures(),
        );
        for (name, value) in &self.overrides {
            text += &format!("Not the standard sweep: {name}={value}\n");
        }
        if ratios.is_empty() {
            return text;
        }
        let spread = [0.0, 0.25, 0.5, 0.75, 1.0].map(|at| format!("{:.2}×", quantile(&ratios, at)));
        text += &format!(
            "\n| Least | Lower quartile | Median | Upper quartile | Most | Under {FLOOR}× |\n\
             |--:|--:|--:|--:|--:|--:|\n| {} | {} |\n\n\
             | Index | The worst, emulated | `ufs:`, s | `{}:`, s | Ratio |\n|--:|---|--:|--:|--:|\n",
            spread.join(" | "),
            ratios.iter().filter(|&&ratio| ratio < FLOOR).count(),
            self.driver,
        );
        for (entry, sides) in measured.iter().take(WORST) {
            text += &format!(
                "| {} | {} | {:.3} | {:.3} | {:.2}× |\n",
                entry.index,
                entry.workload,
                sides.ufs_seconds.median,
                sides.driver_seconds.median,
                sides.ratio.median,
            );
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_counts_only_what_was_measured_and_lists_the_worst_five() {
        let measured = [3.0, 0.5, 0.8, 2.0, 1.0, 9.0]
            .map(|ratio| Outcome::Measured(Comparison::of(&[vec![ratio, 1.0]])));
        let others = [Outcome::Failed("wrong data".into()), Outcome::NotMeasured("no root".into())];
        let entry = |(index, outcome)| Entry {
            index,
            workload: "w".into(),
            estimated_ufs_seconds: 1.0,
            first_ratio: None,
            outcome,
        };
        let workloads = measured.into_iter().chain(others).enumerate().map(entry).collect();
        let report = Report { driver: "d".into(), seed: 1, overrides: BTreeMap::new(), workloads };
        let text = report.markdown();
        assert!(text.contains("6 workload(s) measured, 0 of them twice; 1 failed, and 1 not"));
        assert!(text.contains("| 0.50× | 0.85× | 1.50× | 2.75× | 9.00× | 1 |"), "{text}");
        let worst = text.lines().filter(|line| line.contains("| w |")).map(|line| &line[2..3]);
        assert_eq!(worst.collect::<String>(), "12430");
    }
}
