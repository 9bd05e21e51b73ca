//! A test's own directory, which holds its home files, SSD directories and statistics.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::Stats;
use crate::installation::driver;

/// A temporary directory, removed when dropped.
pub struct Scratch(TempDir);

impl Default for Scratch {
    fn default() -> Self {
        Self(TempDir::with_prefix("suite-").expect("a scratch directory"))
    }
}

/// The names of the markers and tombstones in `directory`.
pub fn markers_in(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).expect("a directory").map(|it| it.expect("an entry"));
    let names = entries.map(|entry| entry.file_name().to_string_lossy().into_owned());
    names.filter(|name| name.starts_with(".slacache-")).collect()
}

impl Scratch {
    pub fn root(&self) -> &Path {
        self.0.path()
    }

    /// The path of `file` within the directory, as text for arguments and settings.
    pub fn path(&self, file: &str) -> String {
        format!("{}/{file}", self.root().display())
    }

    /// The name that opens `file` through the driver under test.
    pub fn name(&self, file: &str) -> String {
        format!("{}:{}", driver(), self.path(file))
    }

    /// Makes two SSD directories unless they exist, and returns them as a value for `ssd_dirs`.
    pub fn ssd_dirs(&self) -> String {
        self.directories(&["ssd0", "ssd1"])
    }

    /// The same for three disks and `hdd_dirs`.
    pub fn hdd_dirs(&self) -> String {
        self.directories(&["hdd0", "hdd1", "hdd2"])
    }

    fn directories(&self, names: &[&str]) -> String {
        let directories: Vec<_> = names.iter().map(|name| self.path(name)).collect();
        for directory in &directories {
            fs::create_dir_all(directory).expect("a server's directory");
        }
        directories.join(",")
    }

    /// Writes a plan for those directories, and returns its path.
    pub(crate) fn plan(&self) -> String {
        const PLAN: &str = "version = 1\ndisks = 3\nflash = 2\nregions = [
            { start = 0, disk_stripe = 512, flash_stripe = 700 },
            { start = 30001, disk_stripe = 0, flash_stripe = '8K' },
            { start = '200K', disk_stripe = '12K', flash_stripe = '40K' },
            { start = '2M', disk_stripe = '64K', flash_stripe = 0 },
            { start = 3000000, disk_stripe = '256K', flash_stripe = '1M' }]";
        fs::write(self.path("plan"), PLAN).expect("a plan");
        self.path("plan")
    }

    /// One entry for each close in the jobs that ran here with [`crate::Job::record_stats`].
    pub fn stats(&self) -> Vec<Stats> {
        let path = self.stats_file();
        let text = fs::read_to_string(&path)
            .unwrap_or_else(|error| panic!("no statistics in {}: {error}", path.display()));
        text.lines().map(Stats::parse).collect()
    }

    /// The names of the markers and tombstones in the directory.
    pub fn markers(&self) -> Vec<String> {
        markers_in(self.root())
    }

    /// Whether any job that ran here has closed a file through the driver.
    pub fn has_stats(&self) -> bool {
        self.stats_file().exists()
    }

    pub(crate) fn stats_file(&self) -> PathBuf {
        self.root().join("stats.jsonl")
    }
}
