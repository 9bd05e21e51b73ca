//! Collective calls: what all ranks ask for, and the rounds that they go through together.

mod rounds;

pub use rounds::{Offer, Rounds, Survey};
