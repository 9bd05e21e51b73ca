//! The file system: each operation is done on the backing directory at once, and its reply is
//! held back for as long as the servers would take.
//!
//! One thread receives all requests, so the devices see them in the kernel's order. Every change
//! passes through the kernel, which may therefore cache names and attributes; it also checks
//! permissions and keeps the locks.

mod attributes;
mod files;
mod names;
mod nodes;
mod protocol;
mod replies;

use std::{collections::HashMap, path::Path};

use fuser::{FileHandle, INodeNo};
use rustix::io::Errno;

use crate::servers::{Need, Servers};
pub use attributes::Changes;
pub use names::{Entry, read_entries};
pub use nodes::open_anchor;
use nodes::{Nodes, Place};
pub use protocol::Protocol;
pub(crate) use replies::{done, list, or_fail, space};

type Result<T> = std::io::Result<T>;

pub struct Store {
    pub servers: Servers,
    nodes: Nodes,
    files: HashMap<FileHandle, files::OpenFile>,
    listings: HashMap<FileHandle, Vec<names::Entry>>,
    last_handle: u64,
}

impl Store {
    /// Lays out the top level in the empty directory `backing`.
    pub fn create(backing: &Path, servers: Servers) -> Result<Self> {
        Ok(Self {
            nodes: Nodes::create(backing, servers.areas().map(|(area, _)| area))?,
            servers,
            files: HashMap::new(),
            listings: HashMap::new(),
            last_handle: 0,
        })
    }

    fn new_handle(&mut self) -> FileHandle {
        self.last_handle += 1;
        FileHandle(self.last_handle)
    }

    /// Applies any fault of the node's directory, and keeps the top level as it is.
    fn admit(&mut self, node: INodeNo, need: Need) -> Result<()> {
        match (self.nodes.get(node)?.place, need) {
            (Place::In(area), _) => Ok(self.servers.admit(area, need)?),
            (Place::Top, Need::Change | Need::Space(_)) => Err(Errno::PERM.into()),
            _ => Ok(()),
        }
    }
}
