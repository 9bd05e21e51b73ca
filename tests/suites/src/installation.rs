//! Where the things under test are, as the environment gives them.

use std::env;
use std::path::{self, Path, PathBuf};

/// A path within the installation, such as `bin/mpicc`.
pub fn installed(path: &str) -> PathBuf {
    required("SLACACHE_TEST_PREFIX").join(path)
}

/// A path within MPICH's source tree.
pub fn in_mpich_source(path: &str) -> PathBuf {
    required("SLACACHE_TEST_MPICH").join(path)
}

/// A path within this repository.
pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// The ROMIO driver under test: its file name prefix, without the colon.
pub fn driver() -> String {
    env::var("SLACACHE_TEST_DRIVER").unwrap_or_else(|_| "slacache".into())
}

fn required(variable: &str) -> PathBuf {
    env::var_os(variable).and_then(|value| path::absolute(value).ok()).unwrap_or_else(|| {
        panic!("{variable} is not set: run `make test`, which builds MPICH and sets it")
    })
}
