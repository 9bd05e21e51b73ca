//! Settings: one table of names, filled from hints, variables and the config file.

mod files;
mod sources;
mod value;

pub use files::Files;
pub use sources::Sources;
pub use value::{
    Admit, Bandwidth, Count, Directories, Drain, Formula, HomeType, Layout, Lift, Policy, Size,
    Switch, Value, Visibility,
};

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::Targets;

use crate::extent::{BlockSize, Striping};

macro_rules! settings {
    ($($(#[$doc:meta])* $name:ident: $kind:ty = $default:expr,)*) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Settings {
            $($(#[$doc])* pub $name: $kind,)*
            /// The names that the user has given a value. Ranks that agree on all values may differ here.
            pub given: BTreeSet<String>,
        }

        impl Default for Settings {
            fn default() -> Settings {
                Settings { $($name: $default,)* given: BTreeSet::new() }
            }
        }

        impl Settings {
            pub const NAMES: &[&str] = &[$(stringify!($name)),*];

            /// Sets one of `NAMES`. The error describes the values that are allowed.
            fn set(&mut self, name: &str, text: &OsStr) -> Result<(), String> {
                $(if name == stringify!($name) {
                    self.$name = Value::parse_bytes(text).ok_or_else(<$kind>::expected)?;
                })*
                Ok(())
            }

            /// Every name with its value, in a form that reads back.
            pub fn shown(&self) -> Vec<(&'static str, String)> {
                vec![$((stringify!($name), self.$name.show())),*]
            }
        }
    };
}

settings! {
    /// Unset: all.
    files: Option<Files> = None,
    ssd_dirs: Option<Directories> = None,
    /// Unset: half the free space.
    ssd_capacity: Option<Size> = None,
    /// Per process.
    memory: Size = Size(64 << 20),
    block_size: BlockSize = BlockSize::DEFAULT,
    policy: Policy = Policy::Arc,
    admit: Admit = Admit::Selective,
    /// Unset: the cost model chooses.
    ssd_layout: Option<Layout> = None,
    cost_model: Formula = Formula::Full,
    drain: Drain = Drain::Sync,
    visibility: Visibility = Visibility::Immediate,
    service: Switch = Switch::On,
    lift: Lift = Lift::Auto,
    /// Unset: the two parts of a segment follow from the device figures.
    segment_head: Option<Size<4096>> = None,
    segment_body: Option<Size<4096>> = None,
    /// Unset: `statfs` tells.
    home_type: Option<HomeType> = None,
    hdd_servers: Count = Count(1),
    hdd_stripe: Size<512> = Size(1 << 20),
    /// The four device figures are per server, and learned while running where unset.
    hdd_startup: Option<Duration> = None,
    hdd_bandwidth: Option<Bandwidth> = None,
    ssd_startup: Option<Duration> = None,
    ssd_bandwidth: Option<Bandwidth> = None,
    /// The 80th percentile of a small read's time at home. Unset: it follows from the start-up.
    hdd_latency: Option<Duration> = None,
    /// Whether the kernel caches the home file. Unset: it follows from the kind of file system.
    page_cache: Option<Switch> = None,
    /// A plan, by which new files are placed.
    layout: Option<PathBuf> = None,
    /// Unset: a placed file's share for the disks lies beside it.
    hdd_dirs: Option<Directories> = None,
    /// A directory.
    trace: Option<PathBuf> = None,
    /// The word `stderr`, or a file.
    stats: Option<PathBuf> = None,
    log: Targets = Targets::new().with_default(Level::WARN),
}

impl Settings {
    pub fn home_striping(&self) -> Striping {
        Striping { servers: self.hdd_servers.0, stripe: self.hdd_stripe.0.min(1 << 40) }
    }

    pub fn flash_dirs(&self) -> &[PathBuf] {
        self.ssd_dirs.as_ref().map_or(&[], |directories| &directories.0)
    }
}
