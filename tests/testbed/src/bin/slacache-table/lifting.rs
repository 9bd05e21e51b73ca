//! What read-ahead and lifted segments each gain, and what they must not cost, as Markdown tables.

use anyhow::{Context, Result};
use slacache_testbed::Figures;

use crate::{
    rows::{INTERLEAVED_READS, SEGMENT_STARTS, SEQUENTIAL_READS, SPARSE_READS, Storage, Workload},
    runner::{Runner, Setting, Side},
    site::{Site, Told},
    spread::{median, median_of},
};

/// The jobs in a row on one file. By the last, its segments are lifted.
const JOBS: usize = 3;

struct Tables<'a> {
    runner: &'a Runner,
    site: Site,
    runs: u16,
}

fn lift_off() -> [Setting<'static>; 1] {
    [("lift", "off".into())]
}

impl Tables<'_> {
    /// The MB/s of the first and the last job, for each of `workloads` as they run side by side.
    fn speeds<const N: usize>(
        &self,
        workloads: [Workload; N],
        side: Side,
        jobs: usize,
    ) -> Result<[[f64; 2]; N]> {
        let run = || self.runner.at_once(&self.site, &workloads, side, jobs);
        let runs = (0..self.runs).map(|_| run()).collect::<Result<Vec<_>>>()?;
        let speed = |index: usize, job: usize| {
            median(&runs, |rounds| rounds[job][index].speed.mb_per_second)
        };
        Ok(std::array::from_fn(|index| [speed(index, 0), speed(index, jobs - 1)]))
    }

    /// One row for each of `titles`, which name the first of `workloads`.
    fn compare<const N: usize>(&self, titles: &[&str], workloads: [Workload; N]) -> Result<()> {
        let without_flash = workloads.map(|one| Workload { storage: Storage::Disks, ..one });
        let ufs = self.speeds(workloads, Side::Ufs(""), 1)?;
        let off = self.speeds(without_flash, Side::Driver(&lift_off()), 1)?;
        let ahead = self.speeds(without_flash, Side::Driver(&[]), 1)?;
        let heads = self.speeds(workloads, Side::Driver(&[]), JOBS)?;
        for (index, title) in titles.iter().enumerate() {
            let baseline = ufs[index][0];
            let cells = [off[index][0], ahead[index][0], heads[index][0], heads[index][1]]
                .map(|speed| format!("{speed:.0} ({:.2}×)", speed / baseline));
            println!("| {title} | {baseline:.0} | {} |", cells.join(" | "));
        }
        Ok(())
    }

    fn streams(&self) -> Result<()> {
        println!(
            "| Emulated MB/s | `ufs:` | `lift=off`, no flash | Read-ahead, no flash | \
             With flash, first job | With flash, third job |\n|---|--:|--:|--:|--:|--:|"
        );
        self.compare(&["Row 11"], [SEQUENTIAL_READS])?;
        self.compare(&["Row 11 twice at once: one", "The other"], [SEQUENTIAL_READS; 2])?;
        self.compare(&["mpi-io-test"], [INTERLEAVED_READS])?;
        self.compare(&["mpi-io-test beside row 11"], [INTERLEAVED_READS, SEQUENTIAL_READS])
    }

    fn segment_starts(&self) -> Result<()> {
        let milliseconds = |workload: &Workload, side, jobs| {
            let [median] = median_of(self.runs, || {
                let speed = self.runner.last_job(&self.site, workload, side, jobs)?.speed;
                Ok([1e3 * speed.call_seconds.context("no read was timed")?])
            })?;
            anyhow::Ok(median)
        };
        println!(
            "\n| First read of a segment, median ms | `lift=off`, third job | \
             Read-ahead, no flash | Lifted, third job |\n|---|--:|--:|--:|"
        );
        let settings = lift_off();
        for (title, workload) in SEGMENT_STARTS {
            let without_flash = Workload { storage: Storage::Disks, ..*workload };
            let off = milliseconds(workload, Side::Driver(&settings), JOBS)?;
            let ahead = milliseconds(&without_flash, Side::Driver(&[]), 1)?;
            let lifted = milliseconds(workload, Side::Driver(&[]), JOBS)?;
            println!("| {title} | {off:.3} | {ahead:.3} | {lifted:.3} ({:.2}×) |", lifted / off);
        }
        Ok(())
    }

    fn sparse_reads(&self) -> Result<()> {
        println!("\n| One request in 16, at random | Disk bytes read for each byte requested |");
        println!("|---|--:|");
        for (title, workload) in SPARSE_READS {
            let [share] = median_of(self.runs, || {
                let job = self.runner.last_job(&self.site, workload, Side::Driver(&[]), 1)?;
                Ok([job.disk_share.context("no counters")?])
            })?;
            println!("| {title} | {share:.3} |");
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    Streams,
    SegmentStarts,
    Sparse,
}

pub fn print(runner: &Runner, runs: u16, only: Option<Part>) -> Result<()> {
    let tables =
        Tables { runner, site: Site::emulated(Figures::default())?.telling(Told::Shape), runs };
    let wanted = |part| only.is_none_or(|only| only == part);
    if wanted(Part::Streams) {
        tables.streams()?;
    }
    if wanted(Part::SegmentStarts) {
        tables.segment_starts()?;
    }
    if wanted(Part::Sparse) { tables.sparse_reads() } else { Ok(()) }
}
