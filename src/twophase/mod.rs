//! Two-phase I/O and write-behind.
//!
//! On a node the two phases meet in the [`Stage`]: ranks copy their pieces straight into
//! shared blocks, and the [`Mover`] writes what has joined up while the ranks go on. A
//! [`Team`] keeps the ranks of a collective call in step, and carries pieces between nodes.

mod behind;
mod coverage;
mod domains;
mod ending;
mod exchange;
mod failures;
#[cfg(test)]
pub(crate) mod interleavings;
mod mover;
mod orders;
mod pipeline;
mod stage;
mod team;
mod worker;

pub use ending::Limit;
pub use exchange::Reader;
pub use mover::Mover;
pub use orders::Order;
pub use pipeline::{Budget, Pipeline, Readers};
pub use team::{Survey, Team};
pub use worker::Worker;
