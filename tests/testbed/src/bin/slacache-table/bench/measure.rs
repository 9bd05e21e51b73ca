//! Runs one row's sides in turn.

use std::path::Path;

use anyhow::Result;
use slacache_testbed::Figures;

use super::line::{Line, Rival, Round};
use crate::{
    launcher::{Installation, Interrupted},
    planning::Planning,
    rows::{HINTS_TO_TRY, Row, Storage, Target, Workload},
    runner::{Job, Runner, Side},
    site::{Site, Told},
    spread::in_turn,
};

/// Rows off the testbed take this many times the runs. Their speed is that of the machine's memory,
/// which can differ twofold from one run to the next.
pub const UNSTEADY: u16 = 3;

pub struct Bench<'a> {
    pub runner: &'a Runner,
    pub runs: u16,
    /// In place of tmpfs.
    pub directory: Option<&'a Path>,
    pub peers: bool,
    pub openmpi: Option<Installation>,
    pub figures: &'a Figures,
    pub told: Told,
}

impl Bench<'_> {
    pub fn emulated(&self) -> Result<Site> {
        Ok(Site::emulated(self.figures.clone())?.telling(self.told))
    }

    /// The hints under which `ufs:` is fastest, in one run each. Only collective calls heed any.
    fn best_hints(&self, site: &Site, workload: &Workload) -> Result<Option<&'static str>> {
        let mut best = (0.0, None);
        for hints in HINTS_TO_TRY.iter().filter(|_| workload.is_collective()) {
            let speed = self.runner.last_job(site, workload, Side::Ufs(hints), 1)?.speed;
            if speed.mb_per_second > best.0 {
                best = (speed.mb_per_second, Some(*hints));
            }
        }
        Ok(best.1)
    }

    pub fn measure(&self, row: &Row) -> Result<Vec<Line>> {
        let (runner, workload) = (self.runner, &row.workload);
        let site = match workload.storage {
            Storage::Tmpfs => self.directory.map_or_else(Site::tmpfs, Site::under)?,
            Storage::Tiers | Storage::Disks => self.emulated()?,
        };
        let planning = row.over_fixed.map(|_| Planning::calibrate(runner, &site)).transpose()?;
        let plans = planning.as_ref().map(|planning| planning.plans(workload, ["", "--fixed 64K"]));
        let plans = plans.transpose()?;

        let mut rivals = Vec::new();
        rivals.extend(plans.iter().map(|[_, fixed]| (Rival::Fixed, fixed.side())));
        if self.peers && row.peers {
            let hints = self.best_hints(&site, workload)?;
            rivals.extend(hints.map(|hints| (Rival::Hinted(hints), Side::Ufs(hints))));
            rivals.extend(self.openmpi.iter().map(|mpi| (Rival::Ompio, Side::Stock(mpi))));
        }

        let driver = plans.as_ref().map_or(Side::Driver(&[]), |[plan, _]| plan.side());
        let jobs = row.targets.iter().map(|target| target.job).fold(1, usize::max);
        let mut given_up = vec![false; rivals.len()];
        let runs = self.runs.saturating_mul(if site.testbed().is_some() { 1 } else { UNSTEADY });
        let rounds = in_turn(runs, 2 + rivals.len(), |side| match side.checked_sub(2) {
            None if side == 0 => runner.jobs(&site, workload, Side::Ufs(""), 1),
            None => runner.jobs(&site, workload, driver, jobs),
            Some(rival) if given_up[rival] => Ok(Vec::new()),
            Some(rival) => runner.jobs(&site, workload, rivals[rival].1, 1).or_else(|error| {
                if error.is::<Interrupted>() || rivals[rival].0 == Rival::Fixed {
                    return Err(error);
                }
                // A peer's failure says nothing about the driver.
                eprintln!("slacache-table: leaving out {}: {error:#}", rivals[rival].0);
                given_up[rival] = true;
                Ok(Vec::new())
            }),
        })?;

        let line = |target: &Target| {
            let round = |sides: &Vec<Vec<Job>>| {
                let (job, others) = (sides[1][target.job - 1], rivals.iter().zip(&sides[2..]));
                let speed = |((rival, _), jobs): (&(Rival, _), &Vec<Job>)| {
                    Some((*rival, jobs.first()?.speed.mb_per_second))
                };
                Round {
                    ufs: sides[0][0].speed.mb_per_second,
                    driver: job.speed.mb_per_second,
                    driver_seconds: job.speed.seconds,
                    flash_share: job.flash_share,
                    rivals: others.filter_map(speed).collect(),
                }
            };
            let on = self.directory.map_or("tmpfs", |_| "--dir");
            let on = if workload.storage == Storage::Tmpfs { on } else { "emulated" };
            Line::new(row, target, on, self.figures, &rounds.iter().map(round).collect::<Vec<_>>())
        };
        Ok(row.targets.iter().map(line).collect())
    }
}
