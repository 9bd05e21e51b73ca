//! slacache: an MPI-IO driver for MPICH's ROMIO.
//!
//! A request flows one way, and a module uses only those after it:
//!
//! ```text
//! adio → mpi → file → pattern → cache → twophase → stage → route → store → comm → shm
//! ```
//!
//! The remaining modules hold the vocabulary that all of them share. Only `adio` calls MPI or
//! ROMIO, so everything else runs under `cargo test` with threads as ranks.

#[cfg(feature = "romio")]
mod adio;
pub mod cache;
pub mod comm;
pub mod file;
pub mod mpi;
pub mod pattern;
pub mod plan;
pub mod route;
pub mod shm;
pub mod stage;
pub mod store;
pub mod twophase;

pub mod backlog;
mod bitmap;
pub mod clock;
pub mod error;
pub mod extent;
mod helper;
pub mod logging;
pub mod request;
pub mod settings;
mod signals;
pub mod span;
pub mod stats;
pub mod text;
pub mod units;
