//! Where bytes rest: the home file, and the SSD tier in front of it.

mod access;
mod area;
mod backdating;
mod backend;
mod client_cache;
mod descriptor;
mod exclusion;
mod facts;
pub mod figures;
pub mod file_system;
pub mod flash;
mod gaps;
mod home;
mod home_read;
mod identity;
pub mod io_pool;
mod lock;
mod lock_scope;
mod long_read;
mod mapped;
mod meter;
pub mod names;
mod page_cache;
pub mod placed;
mod presence;
mod stamp;
mod vectored;
mod write_back;

pub use access::Access;
pub use facts::{FactWords, Facts};
pub use file_system::Grain;
pub use gaps::FEWEST_RUNS;
pub use home::Home;
pub use home_read::Fetched;
pub use identity::HomeFile;
pub use lock::Held as HeldLock;
pub use meter::{FAST, Meter, Meters};
pub use stamp::Stamp;
pub use write_back::Unstored;

use std::sync::Arc;

use crate::error::Result;
use crate::settings::Settings;
use crate::shm::Arena;
use crate::stats::Stats;
use flash::{Flash, Holder};
use io_pool::IoPool;

/// Called with the bytes moved so far, and the bytes in all.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// What every rank of a node needs to read a file from either tier.
pub struct Store {
    pub home: Home,
    pub flash: Flash,
    /// In a node's leader: its row in the file's job marker.
    pub holder: Holder,
    pub stats: Arc<Stats>,
    _io_pool: Arc<IoPool>,
}

impl Store {
    pub fn new(arena: &mut Arena, access: Access, settings: &Settings) -> Result<Store> {
        let stats = Arc::new(Stats::default());
        Ok(Store {
            home: Home::new(arena, access, settings, stats.clone())?,
            flash: Flash::new(arena, settings, stats.clone())?,
            holder: Holder::default(),
            stats,
            _io_pool: IoPool::shared(),
        })
    }

    /// Has a mover `change` the home file, unless another program's change stands in the way.
    pub fn change_home<T>(&self, change: impl FnOnce(&Home) -> T) -> Result<T> {
        self.holder.before_change(self)?;
        let outcome = change(&self.home);
        self.holder.after_change(&self.home);
        Ok(outcome)
    }

    /// Makes a mover's changes durable.
    pub fn sync_home(&self) -> Result<()> {
        self.holder.end_changes(self, || self.home.sync())
    }
}
