//! The directories that jobs run in, and what the driver is told about them.

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use slacache_testbed::{Figures, Testbed, comma_separated, scratch};
use tempfile::TempDir;

use crate::rows::{Storage, TMPFS_BYTES};

/// Leaves room for the driver's shared memory beside the file.
const TMPFS_ROOM: u64 = TMPFS_BYTES + TMPFS_BYTES / 2;

enum Ground {
    Emulated(Testbed),
    Plain { _directory: TempDir },
}

pub struct Site {
    home: PathBuf,
    flash: Vec<PathBuf>,
    figures: Figures,
    ground: Ground,
    tells_shape: bool,
}

impl Site {
    pub fn emulated(figures: Figures) -> Result<Self> {
        let testbed = Testbed::mount(&figures)?;
        Ok(Self {
            home: testbed.pfs(),
            flash: testbed.ssd_dirs(),
            figures,
            ground: Ground::Emulated(testbed),
            tells_shape: true,
        })
    }

    pub fn tmpfs() -> Result<Self> {
        let directory = scratch::in_memory(TMPFS_ROOM)
            .with_context(|| format!("/dev/shm has less than {} MiB free", TMPFS_ROOM >> 20))?;
        Self::within(directory)
    }

    /// Ordinary directories in place of the emulated ones.
    pub fn under(parent: &Path) -> Result<Self> {
        let unusable = || format!("cannot make a directory in {}", parent.display());
        Self::within(scratch::under(parent).with_context(unusable)?)
    }

    fn within(directory: TempDir) -> Result<Self> {
        let home = directory.path().join("home");
        let figures = Figures::default();
        let flash: Vec<_> = (0..figures.ssd_servers)
            .map(|index| directory.path().join(format!("ssd{index}")))
            .collect();
        flash.iter().chain([&home]).try_for_each(fs::create_dir)?;
        let ground = Ground::Plain { _directory: directory };
        Ok(Self { home, flash, figures, ground, tells_shape: true })
    }

    /// The driver is not told how the home is striped, as few users would tell it.
    pub fn with_unknown_shape(self) -> Self {
        Self { tells_shape: false, ..self }
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    pub fn flash(&self) -> &[PathBuf] {
        &self.flash
    }

    pub fn testbed(&self) -> Option<&Testbed> {
        match &self.ground {
            Ground::Emulated(testbed) => Some(testbed),
            Ground::Plain { .. } => None,
        }
    }

    /// The shape of the storage, and nothing about its speed: the driver has to learn that.
    pub fn settings(&self, storage: Storage) -> Vec<(&'static str, OsString)> {
        let figures = &self.figures;
        let servers = ("hdd_servers", figures.hdd_servers.to_string().into());
        let stripe = ("hdd_stripe", format!("{}K", figures.hdd_stripe >> 10).into());
        let shape = [servers, stripe].into_iter().filter(|_| self.tells_shape);
        match storage {
            Storage::Tiers => shape.chain([("ssd_dirs", comma_separated(&self.flash))]).collect(),
            Storage::Disks => shape.collect(),
            Storage::Tmpfs => Vec::new(),
        }
    }

    /// Removes all that earlier jobs left, at home and on flash.
    pub fn clear(&self) -> Result<()> {
        let disks = self.testbed().map(Testbed::hdd_dirs).unwrap_or_default();
        for directory in self.flash.iter().chain(&disks).chain([&self.home]) {
            empty(directory).with_context(|| format!("cannot empty {}", directory.display()))?;
        }
        Ok(())
    }
}

fn empty(directory: &Path) -> std::io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            fs::remove_dir_all(entry.path())?;
        } else {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
