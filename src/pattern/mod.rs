//! What each rank asked for, before aggregation hides it.
//!
//! The calling thread only queues a [`Record`]. A helper thread folds the records into the
//! rank's [`Stream`]s, and publishes those to the node's global pattern, which steers the cache.
//! The pattern is advice: a slow helper costs hits, and never changes a byte.

mod capture;
mod forecast;
mod global;
mod stream;
pub mod trace;

pub use capture::Tap;
pub use global::Observer;
pub use stream::{Stream, Tracker};

use crate::clock::Moment;
use crate::extent::Operation;
use crate::request::Strided;

/// One call, in constant space.
#[derive(Clone, Debug)]
pub struct Record {
    pub operation: Operation,
    pub time: Moment,
    /// Which of the open's collective calls this is, from one. Zero if it is independent.
    pub call: u64,
    pub file: Strided,
    /// `None` unless it is a read that gains from reading ahead.
    pub cached: Option<Audience>,
}

/// Whose ranks a node reads for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Each of its ranks reads by itself.
    Rank,
    /// It reads all that its own ranks want in a collective call.
    Node,
    /// It reads its own domains for the ranks of all nodes.
    Job,
}
