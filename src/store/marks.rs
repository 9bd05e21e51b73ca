//! How a node tells the others, with no message, that it holds writes that the home file lacks.
//!
//! A *mark* is a lock on two bytes of the home file, beyond any offset that a request may have.
//! A file system keeps its locks coherent where it may not keep data so, they cost no disk time,
//! and they end with the job. A node that cannot store what it holds gives up only the first byte.

use std::time::Duration;

use super::Home;
use super::lock::{self, Kind};
use crate::clock::Moment;
use crate::error::{Context, Error, Result};
use crate::extent::Extent;

/// The bytes that one open has for its marks. The second half is for trying them out.
const ROOM: u64 = 1 << 23;

/// The marks of one open, as one node sees them.
#[derive(Clone, Copy, Debug)]
pub struct Marks {
    first: u64,
    node: u64,
    nodes: u64,
}

impl Marks {
    /// All nodes pass the same `chance`, which keeps them apart from other opens.
    pub fn new(chance: u64, node: usize, nodes: usize) -> Marks {
        let places = (Extent::LIMIT - Extent::USABLE) / ROOM - 1;
        let first = (Extent::USABLE + chance % places * ROOM).next_multiple_of(2);
        Marks { first, node: node as u64, nodes: nodes as u64 }
    }

    /// Marks for finding out whether one node sees another's, which some mounts do not arrange.
    pub fn trial(self) -> Marks {
        Marks { first: self.first + ROOM / 2, ..self }
    }

    fn of(self, node: u64) -> Extent {
        Extent::new(self.first + 2 * node, 2)
    }

    /// Returns whether it worked.
    pub fn raise(self, home: &Home) -> bool {
        let raise =
            |file| lock::try_set(file, self.of(self.node), Kind::Exclusive).unwrap_or(false);
        home.lockable().is_ok_and(raise)
    }

    fn release(self, home: &Home, bytes: u64) {
        if let Ok(file) = home.lockable() {
            // Closing the file releases it in any case.
            let _ = lock::set(file, Extent::new(self.of(self.node).offset, bytes), Kind::Released);
        }
    }

    pub fn lower(self, home: &Home) {
        self.release(home, 2);
    }

    /// Turns a raised mark into one that fails those who wait for it.
    pub fn fail(self, home: &Home) {
        self.release(home, 1);
    }

    pub fn sees_next_node(self, home: &Home) -> bool {
        let next = self.of((self.node + 1) % self.nodes);
        let sees = |file| lock::holder(file, next).is_ok_and(|start| start == Some(next.offset));
        home.lockable().is_ok_and(sees)
    }

    /// Returns once no other node has a mark raised, or at `deadline`.
    pub fn wait_for_all(self, home: &Home, deadline: Moment) -> Result<()> {
        let (all, mut pause) =
            (Extent::new(self.first, 2 * self.nodes), Duration::from_micros(250));
        loop {
            let holder = lock::holder(home.lockable()?, all).context("lock", home.path())?;
            // Somebody else's lock on the whole file was granted, so there is no mark.
            match holder.and_then(|start| start.checked_sub(self.first)) {
                None => return Ok(()),
                Some(byte) if byte % 2 == 1 => {
                    let problem = format!(
                        "node {} of this job could not store a collective write; its sync or \
                         close gives the cause",
                        byte / 2
                    );
                    return Err(Error::about(home.path(), problem));
                }
                Some(_) if Moment::now() >= deadline => return Ok(()),
                Some(_) => std::thread::sleep(pause),
            }
            pause = (2 * pause).min(Duration::from_millis(4));
        }
    }
}
