//! Emulated disk and flash servers: a FUSE file system that stores real bytes in a backing
//! directory and takes as long as the servers would.
//!
//! | In the mount | Behaves as |
//! |---|---|
//! | `pfs/` | A parallel file system, striped over the disks |
//! | `hdd0/`, `hdd1/`, … | One of those same disks |
//! | `ssd0/`, `ssd1/`, … | One flash server each |
//! | `control` | Reads as the counters in JSON; takes `reset` and `fault TIER KIND` |
//!
//! ```no_run
//! use slacache_testbed::{Fault, Figures, Testbed, Tier};
//!
//! let testbed = Testbed::mount(&Figures::default())?;
//! std::fs::write(testbed.pfs().join("data"), b"hello")?;
//! assert_eq!(testbed.counters(Tier::Pfs).bytes_written, 5);
//! testbed.set_fault(Tier::Flash, Some(Fault::Io));
//! # anyhow::Ok(())
//! ```
//!
//! Three things differ from real servers. All directories share one `st_dev`. The kernel lets a
//! write that extends a file run only alone, so set the size first to keep several in flight.
//! And a vectored call that touches over 256 pages is served as several requests.

mod client;
mod control;
mod figures;
mod fs;
mod model;
mod mount;
pub mod process;
pub mod scratch;
mod servers;
mod tier;
mod timer;

pub use client::{Client, Quirks};
pub use figures::Figures;
pub use mount::{Testbed, comma_separated};
pub use tier::{Counters, Fault, Tier};
