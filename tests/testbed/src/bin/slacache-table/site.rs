//! The directories that jobs run in, and what the driver is told about them.

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use slacache_testbed::{Figures, Testbed, comma_separated, scratch};
use tempfile::TempDir;

use crate::{
    cluster,
    page_cache::PageCache,
    rows::{Storage, TMPFS_BYTES},
};

/// Leaves room for the driver's shared memory beside the file.
const TMPFS_ROOM: u64 = TMPFS_BYTES + TMPFS_BYTES / 2;

type Settings = Vec<(&'static str, OsString)>;

enum Ground {
    /// The page cache drops first, since its image lies in the testbed.
    Emulated {
        page_cache: Option<PageCache>,
        testbed: Box<Testbed>,
    },
    Plain {
        _directory: TempDir,
    },
    Gluster {
        _flash: TempDir,
        /// Whether its clients cache, so that both sides treat it as NFS.
        is_nfs: bool,
    },
}

/// What the driver is told about the servers, beside where the flash is.
#[derive(Clone, Copy)]
pub enum Told {
    /// As by most users.
    Nothing,
    /// How the home is striped.
    Shape,
    /// That, and each tier's speed.
    Everything,
}

pub struct Site {
    home: PathBuf,
    flash: Vec<PathBuf>,
    figures: Figures,
    ground: Ground,
    told: Told,
    hosts: u32,
}

impl Site {
    fn new(home: PathBuf, flash: Vec<PathBuf>, figures: Figures, ground: Ground) -> Self {
        Self { home, flash, figures, ground, told: Told::Nothing, hosts: 1 }
    }

    pub fn emulated(figures: Figures) -> Result<Self> {
        Ok(Self::on(Testbed::mount(&figures)?, figures))
    }

    /// `figures` are those that `testbed` was mounted with.
    pub fn on(testbed: Testbed, figures: Figures) -> Self {
        let (home, flash) = (testbed.pfs(), testbed.ssd_dirs());
        Self::new(
            home,
            flash,
            figures,
            Ground::Emulated { page_cache: None, testbed: Box::new(testbed) },
        )
    }

    /// An emulator whose hosts are only names, with or without a page cache in front of the disks.
    pub fn on_this_machine(figures: Figures, hosts: u32, page_cache: bool) -> Result<Self> {
        ensure!(!cluster::is_set_up(), "HYDRA_HOST_FILE would send the ranks to other hosts");
        if hosts > 1 {
            cluster::check_host_names()?;
        }
        let testbed = Testbed::mount(&figures)?;
        let page_cache = page_cache.then(|| PageCache::mount(&testbed.pfs())).transpose()?;
        let home = page_cache.as_ref().map_or_else(|| testbed.pfs(), |cache| cache.home().into());
        let flash = testbed.ssd_dirs();
        let ground = Ground::Emulated { page_cache, testbed: Box::new(testbed) };
        Ok(Self::new(home, flash, figures, ground).with_hosts(hosts))
    }

    /// On the head node of a cluster that has `home` on GlusterFS. Flash is a directory in memory.
    pub fn gluster(home: PathBuf, is_nfs: bool) -> Result<Self> {
        let flash = scratch::under(Path::new(cluster::MEMORY))?;
        let directories = vec![flash.path().into()];
        Ok(Self::new(
            home,
            directories,
            Figures::default(),
            Ground::Gluster { _flash: flash, is_nfs },
        ))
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
        Ok(Self::new(home, flash, figures, Ground::Plain { _directory: directory }))
    }

    pub fn telling(self, told: Told) -> Self {
        Self { told, ..self }
    }

    pub fn with_hosts(self, hosts: u32) -> Self {
        Self { hosts, ..self }
    }

    pub fn hosts(&self) -> u32 {
        self.hosts
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    pub fn flash(&self) -> &[PathBuf] {
        &self.flash
    }

    pub fn testbed(&self) -> Option<&Testbed> {
        match &self.ground {
            Ground::Emulated { testbed, .. } => Some(testbed),
            Ground::Plain { .. } | Ground::Gluster { .. } => None,
        }
    }

    pub fn is_nfs(&self) -> bool {
        matches!(self.ground, Ground::Gluster { is_nfs: true, .. })
    }

    fn page_cache(&self) -> Option<&PageCache> {
        let Ground::Emulated { page_cache, .. } = &self.ground else { return None };
        page_cache.as_ref()
    }

    /// If so, a write that is not synced has not reached the disks.
    pub fn has_page_cache(&self) -> bool {
        self.page_cache().is_some()
    }

    /// How the emulated home is striped.
    pub fn shape(&self) -> Settings {
        let Figures { hdd_servers, hdd_stripe, .. } = self.figures;
        let stripe = hdd_stripe.to_string();
        vec![("hdd_servers", hdd_servers.to_string().into()), ("hdd_stripe", stripe.into())]
    }

    /// The shape, and the emulated servers' speeds.
    pub fn true_figures(&self) -> Settings {
        let figures = &self.figures;
        let speeds = [
            ("hdd_startup", format!("{}us", figures.hdd_startup.as_micros())),
            ("hdd_bandwidth", (figures.hdd_speed * 1_000_000).to_string()),
            ("ssd_startup", format!("{}us", figures.ssd_startup.as_micros())),
            ("ssd_bandwidth", (figures.ssd_speed * 1_000_000).to_string()),
        ];
        self.shape().into_iter().chain(speeds.map(|(name, value)| (name, value.into()))).collect()
    }

    pub fn settings(&self, storage: Storage) -> Settings {
        let mut settings = match (storage, self.told) {
            (Storage::Tmpfs, _) | (_, Told::Nothing) => Vec::new(),
            (_, Told::Shape) => self.shape(),
            (_, Told::Everything) => self.true_figures(),
        };
        settings.extend(self.is_nfs().then(|| ("home_type", "nfs".into())));
        if storage == Storage::Tiers {
            settings.push(("ssd_dirs", comma_separated(&self.flash)));
        }
        settings
    }

    /// Removes all that earlier jobs left, at home and on flash.
    pub fn clear(&self) -> Result<()> {
        let mut others = self.testbed().map(Testbed::hdd_dirs).unwrap_or_default();
        match self.ground {
            Ground::Gluster { .. } => cluster::empty_shared(&self.home)?,
            _ => others.push(self.home.clone()),
        }
        for directory in self.flash.iter().chain(&others) {
            empty(directory).with_context(|| format!("cannot empty {}", directory.display()))?;
        }
        Ok(())
    }

    /// Makes the next job start with nothing of the home in a page cache.
    pub fn evict(&self) -> Result<()> {
        if self.is_nfs() {
            cluster::evict_shared(&self.home, self.hosts)?;
        }
        self.page_cache().map_or(Ok(()), PageCache::evict)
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
