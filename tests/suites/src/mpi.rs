//! The MPIs that a program can be built for and run on.

use std::path::PathBuf;

use crate::installation::{in_checkout, installed};

/// An installation with `bin/mpicc`, `bin/mpiexec` and `bin/slacache`: our MPICH, or another MPI
/// as `ci/mpi` lays it out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mpi(PathBuf);

/// The one in `SLACACHE_TEST_PREFIX`.
impl Default for Mpi {
    fn default() -> Self {
        Self(installed(""))
    }
}

impl Mpi {
    pub const DEBIAN: [&str; 2] = ["openmpi", "mpich"];

    /// One of [`Mpi::DEBIAN`], with the interposer.
    pub fn debian(name: &str) -> Self {
        let layout = in_checkout("target/mpis").join(name);
        Self(layout.canonicalize().expect("run `make test`, which lays out Debian's MPIs"))
    }

    /// A path within the installation.
    pub fn path(&self, path: &str) -> PathBuf {
        self.0.join(path)
    }

    pub fn interposer(&self) -> PathBuf {
        self.path("lib/libslacache-mpi.so")
    }

    pub(crate) fn is_interposed(&self) -> bool {
        self.interposer().exists()
    }
}
