//! One client of an imitated network file system: a FUSE view of a backing directory. Two of them
//! on one directory are two hosts. It takes no emulated time.

mod cache;
mod protocol;
mod state;

use std::{
    path::Path,
    sync::{Arc, Mutex},
};

use anyhow::{Context, Result};
use fuser::{BackgroundSession, Config, MountOption, Session};

use protocol::Protocol;
use state::State;

/// How a client differs from a local file system. The default does not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quirks {
    /// `fcntl` locks succeed, and no other client sees them: BeeGFS, and Lustre with `localflock`.
    pub local_locks: bool,
    /// File times are whole seconds: Lustre and BeeGFS.
    pub whole_seconds: bool,
    /// Setting a file's times succeeds, and sets them to now.
    pub ignores_given_times: bool,
    /// A name that was missing stays so until its directory is opened: NFS.
    pub caches_missing_names: bool,
    /// Pages and attributes are kept until an open or a lock, and whole pages are written back at
    /// the next unlock, sync or close: NFS.
    pub caches_pages: bool,
}

impl Quirks {
    pub const NONE: Quirks = Quirks {
        local_locks: false,
        whole_seconds: false,
        ignores_given_times: false,
        caches_missing_names: false,
        caches_pages: false,
    };
    pub const NFS: Quirks =
        Quirks { caches_missing_names: true, caches_pages: true, ..Quirks::NONE };
}

/// Dropping it unmounts it.
pub struct Client {
    _session: BackgroundSession,
}

impl Client {
    pub fn mount(backing: &Path, root: &Path, quirks: Quirks) -> Result<Self> {
        let state = Arc::new(Mutex::new(State::new(backing, quirks)?));
        let mut config = Config::default();
        config.mount_options = vec![MountOption::FSName("slacache-client".to_owned())];
        crate::mount::allow_many_descriptors();
        let session = Session::new(Protocol(state.clone()), root, &config).and_then(|session| {
            state.lock().unwrap().kernel = Some(session.notifier());
            session.spawn()
        });
        let needs = "which takes /dev/fuse and root or fusermount3";
        let session =
            session.with_context(|| format!("cannot mount {}, {needs}", root.display()))?;
        Ok(Self { _session: session })
    }
}
