//! A harness for tests that run MPI programs against an installation of slacache.
//!
//! A test makes a [`Scratch`] directory, runs a [`Program`] in it as a [`Job`], and looks at the
//! [`Outcome`]. Anything that goes wrong panics, and shows the command and its output.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `SLACACHE_TEST_PREFIX` | The installation to test, or a layout from `ci/mpi`; `make test` sets it |
//! | `SLACACHE_TEST_MPICH` | MPICH's source tree; `make test` sets it |
//! | `SLACACHE_TEST_DRIVER` | The ROMIO driver to test, `slacache` unless set; `ufs` checks a test |
//! | `SLACACHE_TEST_SEED` | Added to the seeds of the model test, for other sequences of calls |

mod clients;
mod cluster;
mod hosts;
pub mod installation;
mod job;
mod mpi;
mod outcome;
mod process;
mod program;
mod scratch;
mod stats;

pub use clients::Clients;
pub use cluster::{Cluster, Flash};
pub use hosts::{can_pretend_hosts, host_name};
pub use job::Job;
pub use mpi::Mpi;
pub use outcome::{Outcome, note_skipped};
pub use process::{command, run};
pub use program::Program;
pub use scratch::{Scratch, markers_in};
pub use stats::Stats;
