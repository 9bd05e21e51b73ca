//! A file system with a page cache, on top of the testbed.
//!
//! A script holds the mount until its input ends, so it also unmounts if this process is killed.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail};
use rustix::fs::{Advice, fadvise, syncfs};
use slacache_testbed::scratch;
use tempfile::TempDir;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/page-cache");

pub struct PageCache {
    script: Child,
    home: PathBuf,
    _parent: TempDir,
}

impl PageCache {
    /// Keeps the file system's image in `pfs`.
    pub fn mount(pfs: &Path) -> Result<Self> {
        let parent = scratch::under(&std::env::temp_dir())?;
        let (mount, mut complaints) = (parent.path().join("ext4"), tempfile::NamedTempFile::new()?);
        let script = Command::new(SCRIPT)
            .args([&pfs.join("image"), &mount])
            .args(["sh", "-c", "echo && exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(complaints.reopen()?)
            // Ctrl-C must not unmount under a job that is still ending.
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot run {SCRIPT}"))?;
        let mut cache = Self { script, home: mount.join("home"), _parent: parent };
        if cache.script.stdout.as_mut().expect("a pipe").read(&mut [0])? == 0 {
            let mut cause = String::new();
            complaints.read_to_string(&mut cause)?;
            bail!("{}", cause.trim_end());
        }
        fs::create_dir(&cache.home)?;
        Ok(cache)
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Writes everything back, and drops the files' pages.
    pub fn evict(&self) -> Result<()> {
        syncfs(File::open(&self.home)?)?;
        for entry in fs::read_dir(&self.home)? {
            fadvise(File::open(entry?.path())?, 0, None, Advice::DontNeed)?;
        }
        Ok(())
    }
}

impl Drop for PageCache {
    fn drop(&mut self) {
        // Waiting closes the script's input first.
        let _ = self.script.wait();
    }
}
