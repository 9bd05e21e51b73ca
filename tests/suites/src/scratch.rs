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
        let directories = ["ssd0", "ssd1"].map(|name| self.path(name));
        for directory in &directories {
            fs::create_dir_all(directory).expect("an SSD directory");
        }
        directories.join(",")
    }

    /// One entry for each close in the jobs that ran here with [`crate::Job::record_stats`].
    pub fn stats(&self) -> Vec<Stats> {
        let path = self.stats_file();
        let text = fs::read_to_string(&path)
            .unwrap_or_else(|error| panic!("no statistics in {}: {error}", path.display()));
        text.lines().map(Stats::parse).collect()
    }

    /// Whether any job that ran here has closed a file through the driver.
    pub fn has_stats(&self) -> bool {
        self.stats_file().exists()
    }

    pub(crate) fn stats_file(&self) -> PathBuf {
        self.root().join("stats.jsonl")
    }
}
