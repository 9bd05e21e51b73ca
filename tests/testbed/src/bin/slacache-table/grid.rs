//! A table with a row for each workload and a column for each site, judged against floors.

use std::{collections::BTreeMap, fmt, path::Path};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::{comparison::Comparison, json, launcher::Interrupted, runner::Runner};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Measured(Comparison),
    Failed(String),
    /// This machine cannot give the site, for this cause.
    NotMeasured(String),
}

impl Outcome {
    /// Only an interruption stays an error.
    pub fn of(result: Result<Comparison>) -> Result<Self> {
        match result {
            Ok(comparison) => Ok(Self::Measured(comparison)),
            Err(error) if error.is::<Interrupted>() => Err(error),
            Err(error) => Ok(Self::Failed(format!("{error:#}"))),
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Measured(comparison) => comparison.fmt(f),
            Self::Failed(error) => write!(f, "FAILED: {error}"),
            Self::NotMeasured(cause) => write!(f, "not measured: {cause}"),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Cell {
    pub workload: String,
    pub column: String,
    pub arguments: String,
    pub floor: Option<f64>,
    pub outcome: Outcome,
}

impl Cell {
    /// `None` without a floor or a measurement.
    fn reaches_floor(&self) -> Option<bool> {
        let Outcome::Measured(comparison) = &self.outcome else { return None };
        Some(comparison.ratio.median >= self.floor?)
    }

    fn verdict(&self) -> String {
        match self.floor.zip(self.reaches_floor()) {
            Some((floor, true)) => format!(", floor {floor}"),
            Some((floor, false)) => format!(", floor {floor}: **MISSED**"),
            None => String::new(),
        }
    }

    fn markdown(&self) -> String {
        match &self.outcome {
            Outcome::Measured(Comparison { ratio, with_true_figures, .. }) => {
                let informed = with_true_figures.map(|ratio| format!(" [{:.2}×]", ratio.median));
                format!("{:.2}×{}{}", ratio.median, informed.unwrap_or_default(), self.verdict())
            }
            Outcome::Failed(_) => "**FAILED**".into(),
            Outcome::NotMeasured(_) => "not measured".into(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Grid {
    driver: String,
    runs: u16,
    overrides: BTreeMap<String, String>,
    pub cells: Vec<Cell>,
}

impl Grid {
    /// Saves it at once, so that a bad path does not waste the measurements.
    pub fn create(runner: &Runner, runs: u16, path: &Path) -> Result<Self> {
        let overrides = runner.overrides.iter().cloned().collect();
        let grid = Self { driver: runner.driver.clone(), runs, overrides, cells: Vec::new() };
        json::save(path, &grid)?;
        Ok(grid)
    }

    /// Prints `cell`, and saves the grid with it.
    pub fn add(&mut self, cell: Cell, path: &Path) -> Result<()> {
        println!("{:<23} {:<18} {}{}", cell.column, cell.workload, cell.outcome, cell.verdict());
        self.cells.push(cell);
        json::save(path, self)
    }

    /// The table of these rows and columns, less the empty ones.
    pub fn markdown(&self, heading: &str, workloads: &[&str], columns: &[&str]) -> String {
        let find = |workload: &str, column: &str| {
            self.cells.iter().find(|cell| cell.workload == workload && cell.column == column)
        };
        let mut columns = columns.to_vec();
        columns.retain(|column| self.cells.iter().any(|cell| cell.column == *column));
        if columns.is_empty() {
            return String::new();
        }
        let rule = "--:|".repeat(columns.len());
        let mut table = format!("\n| {heading} | {} |\n|---|{rule}\n", columns.join(" | "));
        for workload in workloads {
            let cells = columns.iter().map(|column| find(workload, column).map(Cell::markdown));
            let cells: Vec<_> = cells.map(Option::unwrap_or_default).collect();
            if cells.iter().any(|cell| !cell.is_empty()) {
                table += &format!("| {workload} | {} |\n", cells.join(" | "));
            }
        }
        table
    }

    /// Prints what follows the tables, and fails if a cell has.
    pub fn conclude(&self, path: &Path) -> Result<()> {
        self.conclude_against("`ufs:`", path)
    }

    pub fn conclude_against(&self, baseline: &str, path: &Path) -> Result<()> {
        println!("\nRatios to {baseline} from open to close; medians of {} round(s).", self.runs);
        let is_informed = |cell: &Cell| match &cell.outcome {
            Outcome::Measured(comparison) => comparison.with_true_figures.is_some(),
            _ => false,
        };
        if self.cells.iter().any(is_informed) {
            println!("In square brackets, the driver is given the emulator's true figures.");
        }
        for (name, value) in &self.overrides {
            println!("Not the standard table: {name}={value}");
        }
        let judged: Vec<_> = self.cells.iter().filter_map(Cell::reaches_floor).collect();
        let reached = judged.iter().filter(|&&reached| reached).count();
        println!("{reached} of {} measured floors are reached.", judged.len());
        println!("The figures are in {}.", path.display());
        let failed = self.cells.iter().filter(|cell| matches!(cell.outcome, Outcome::Failed(_)));
        let failed = failed.count();
        ensure!(failed == 0, "{failed} of the workloads failed");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cell(workload: &str, column: &str, outcome: Outcome) -> Cell {
        let (workload, column) = (workload.into(), column.into());
        Cell { workload, column, arguments: String::new(), floor: Some(2.0), outcome }
    }

    #[test]
    fn the_table_marks_a_missed_floor_and_leaves_out_empty_rows_and_columns() {
        let ratio = |ratio| Outcome::Measured(Comparison::of(&[vec![ratio, 1.0]]));
        let cells = vec![
            cell("a", "x", ratio(2.0)),
            cell("a", "z", Outcome::NotMeasured("no root".into())),
            cell("c", "x", ratio(1.99)),
        ];
        let grid = Grid { driver: String::new(), runs: 1, overrides: BTreeMap::new(), cells };
        assert_eq!(
            grid.markdown("On", &["a", "b", "c"], &["x", "y", "z"]),
            "\n| On | x | z |\n|---|--:|--:|\n\
             | a | 2.00×, floor 2 | not measured |\n\
             | c | 1.99×, floor 2: **MISSED** |  |\n"
        );
    }
}
