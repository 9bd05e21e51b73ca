//! slacache: an MPI-IO driver, for MPICH's ROMIO or in front of any MPI.
//!
//! A request flows one way, and a module uses only those after it:
//!
//! ```text
//! ffi → mpi → file → service → pattern → cache → twophase → cluster → stage → route → store
//! ```
//!
//! The remaining modules hold what all of them share. Only `ffi` reaches MPI, so everything
//! else runs under `cargo test` with threads as ranks.
//!
//! All modules are internal, and may change in any release.

pub mod cache;
pub mod cluster;
pub mod comm;
#[cfg(feature = "ffi")]
mod ffi;
pub mod file;
pub mod mpi;
pub mod pattern;
pub mod plan;
pub mod route;
pub mod service;
pub mod shm;
pub mod stage;
pub mod store;
pub mod twophase;

pub mod allocator;
pub mod backlog;
mod bitmap;
pub mod clock;
pub mod error;
pub mod extent;
mod helper;
pub mod limits;
mod load;
pub mod logging;
pub mod mounts;
pub mod request;
pub mod settings;
mod signals;
pub mod span;
pub mod stats;
pub mod text;
pub mod units;
