//! Collective calls: what all ranks ask for, the rounds, and the exchange between nodes.

mod domains;
mod exchange;
mod team;
mod write_behind;

pub use exchange::Reader;
pub use team::{Survey, Team};
