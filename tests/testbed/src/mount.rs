//! A mounted testbed, served by threads of this process.

use std::{
    ffi::{OsStr, OsString},
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
};

use anyhow::{Context, Result, ensure};
use fuser::{BackgroundSession, Config, MountOption, Session, SessionACL};
use rustix::process::{Resource, geteuid, getrlimit, setrlimit};
use tempfile::TempDir;

use crate::{
    Counters, Fault, Figures, Tier,
    fs::{Protocol, Store},
    scratch,
    servers::Servers,
    tier::Area,
    timer::Timer,
};

/// Free space that tmpfs must have to be the backing store.
const BACKING_ROOM: u64 = 2 << 30;

/// Dropping it unmounts it and removes everything stored in it.
///
/// This process may use the mount too, but should leave mapping its files to other processes,
/// and close them before it exits: the kernel would wait for the threads that have just ended.
pub struct Testbed {
    // Fields drop in this order: the unmount must come before the directories are removed.
    _session: BackgroundSession,
    store: Arc<Mutex<Store>>,
    root: PathBuf,
    _temporary_root: Option<TempDir>,
    _backing: TempDir,
}

impl Testbed {
    /// Mounts on a new temporary directory.
    pub fn mount(figures: &Figures) -> Result<Self> {
        Self::mount_with(figures, None, None)
    }

    /// For tests: mounts, or prints why this machine cannot and returns `None`.
    pub fn mount_or_skip(figures: &Figures) -> Option<Self> {
        figures.validate().expect("the figures are valid");
        Self::mount(figures)
            .inspect_err(|why| {
                // Unlike `eprintln!`, this is not swallowed when the test passes.
                let _ = writeln!(io::stderr(), "skipped: {why:#}");
            })
            .ok()
    }

    /// Mounts on the empty directory `root`, and keeps the bytes in a new directory in `backing`.
    /// Each has a temporary default.
    pub fn mount_with(
        figures: &Figures,
        root: Option<&Path>,
        backing: Option<&Path>,
    ) -> Result<Self> {
        figures.validate()?;
        let (root, temporary_root) = match root {
            Some(root) => (empty_directory(root)?, None),
            None => {
                let directory = scratch::under(&std::env::temp_dir())?;
                (directory.path().canonicalize()?, Some(directory))
            }
        };
        let backing = backing
            .map_or_else(|| scratch::anywhere(BACKING_ROOM), scratch::under)
            .context("cannot create the backing directory")?;
        // One level down, so that the mount's root does not have the private directory's mode.
        let top = backing.path().join("top");
        fs::create_dir(&top)?;
        let servers = Servers::new(figures);
        let options = mount_options(servers.longest_piece());
        let store = Arc::new(Mutex::new(Store::create(&top, servers)?));

        allow_many_descriptors();
        let protocol = Protocol { store: Arc::clone(&store), timer: Timer::start()? };
        let session = Session::new(protocol, &root, &options)
            .and_then(Session::spawn)
            .with_context(|| {
                let root = root.display();
                format!("cannot mount on {root}, which takes /dev/fuse and root or fusermount3")
            })?;
        Ok(Self {
            _session: session,
            store,
            root,
            _temporary_root: temporary_root,
            _backing: backing,
        })
    }

    /// The mount point.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The parallel file system.
    pub fn pfs(&self) -> PathBuf {
        self.root.join(Area::Pfs.to_string())
    }

    /// One directory for each disk.
    pub fn hdd_dirs(&self) -> Vec<PathBuf> {
        self.directories(|area| matches!(area, Area::Hdd(_)))
    }

    /// One directory for each flash server.
    pub fn ssd_dirs(&self) -> Vec<PathBuf> {
        self.directories(|area| matches!(area, Area::Ssd(_)))
    }

    pub fn counters(&self, tier: Tier) -> Counters {
        self.store().servers.counters(tier)
    }

    pub fn reset_counters(&self) {
        self.store().servers.reset_counters();
    }

    /// Breaks `tier`, or with `None` mends it.
    pub fn set_fault(&self, tier: Tier, fault: Option<Fault>) {
        self.store().servers.set_fault(tier, fault);
    }

    fn directories(&self, wanted: impl Fn(Area) -> bool) -> Vec<PathBuf> {
        (self.store().servers.areas())
            .filter(|&(area, _)| wanted(area))
            .map(|(area, _)| self.root.join(area.to_string()))
            .collect()
    }

    fn store(&self) -> MutexGuard<'_, Store> {
        self.store.lock().unwrap()
    }
}

/// Directories as the driver's `ssd_dirs` and `hdd_dirs` settings take them.
pub fn comma_separated(directories: &[PathBuf]) -> OsString {
    let names: Vec<_> = directories.iter().map(|path| path.as_os_str()).collect();
    names.join(OsStr::new(","))
}

fn empty_directory(path: &Path) -> Result<PathBuf> {
    let name = path.display();
    let mut entries = fs::read_dir(path).with_context(|| format!("cannot mount on {name}"))?;
    ensure!(entries.next().is_none(), "{name} is not empty; mounting there would hide its files");
    Ok(path.canonicalize()?)
}

fn mount_options(longest_piece: u32) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName("slacache-testbed".to_owned()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        MountOption::CUSTOM(format!("max_read={longest_piece}")),
    ];
    if geteuid().is_root() {
        // Lets a test drop its privileges and meet the files' modes as another user would.
        config.acl = SessionACL::All;
    }
    config
}

/// Each file that the kernel remembers holds a descriptor, and the usual limit is 1024.
pub(crate) fn allow_many_descriptors() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // On failure the old limit stands, and reaching it is reported as `EMFILE`.
    let _ = setrlimit(Resource::Nofile, limit);
}
