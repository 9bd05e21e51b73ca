//! FLASH-IO, from PnetCDF's source: three netCDF files that are written with collective calls.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::{
    line::{Line, Rival, Round},
    measure::Bench,
};
use crate::{rows::FLASH_IO, site::Site, spread::in_turn};

const PROGRAM: &str = "bin/flash_benchmark_io";

pub fn is_in(pnetcdf: &Path) -> bool {
    pnetcdf.join(PROGRAM).is_file()
}

/// The program's own figures: MB/s and seconds.
fn speed(output: &str) -> Option<[f64; 2]> {
    let mut lines = output.lines().skip_while(|line| !line.contains("bandwidth (MiB/s)"));
    let mut words = lines.nth(1)?.split_whitespace().rev().map(|word| word.parse::<f64>().ok());
    Some([words.next()?? * 1.048576, words.next()??])
}

impl Bench<'_> {
    /// Compares the files that a run has left with the first run's, which it keeps in `first`.
    fn compare(&self, pnetcdf: &Path, site: &Site, first: &Path) -> Result<()> {
        let files = fs::read_dir(site.home())?.collect::<Result<Vec<_>, _>>()?;
        ensure!(files.len() == 3, "FLASH-IO left {} files, not 3", files.len());
        for file in files {
            let (file, kept) = (file.path(), first.join(file.file_name()));
            if !kept.exists() {
                fs::copy(&file, &kept)?;
            }
            let mut diff = self.runner.mpich.job(1, &pnetcdf.join("bin/ncmpidiff"));
            diff.arg("-q").arg(file).arg(kept);
            self.runner.launcher.run(diff)?;
        }
        Ok(())
    }

    pub fn flash_io(&self, pnetcdf: &Path) -> Result<Vec<Line>> {
        let (runner, workload) = (self.runner, &FLASH_IO.workload);
        let (site, first) = (self.emulated()?, TempDir::new()?);
        let command = |side: usize| -> Command {
            let mut command = runner.mpich.job(workload.ranks, &pnetcdf.join(PROGRAM));
            command.arg(site.home().join("flash_")).env("ROMIO_FSTYPE_FORCE", "ufs:");
            if side == 1 {
                command.env("ROMIO_FSTYPE_FORCE", format!("{}:", runner.driver));
                runner.configure(&mut command, &site, workload, &[]);
            } else if side == 2 {
                // It takes one directory, so it gets one flash server.
                let flash = site.flash()[0].display();
                let hints = format!("nc_burst_buf=enable;nc_burst_buf_dirname={flash}");
                command.env("PNETCDF_HINTS", hints);
            }
            command
        };
        let rounds = in_turn(self.runs, 2 + usize::from(self.peers), |side| {
            site.clear()?;
            let output = runner.launcher.run(command(side))?;
            self.compare(pnetcdf, &site, first.path())?;
            speed(&output).with_context(|| format!("FLASH-IO printed no result, but {output:?}"))
        })?;
        let round = |sides: &Vec<[f64; 2]>| Round {
            ufs: sides[0][0],
            driver: sides[1][0],
            driver_seconds: sides[1][1],
            flash_share: None,
            rivals: sides[2..].iter().map(|[speed, _]| (Rival::BurstBuffer, *speed)).collect(),
        };
        let rounds: Vec<_> = rounds.iter().map(round).collect();
        Ok(vec![Line::new(&FLASH_IO, &FLASH_IO.targets[0], "emulated", self.figures, &rounds)])
    }
}
