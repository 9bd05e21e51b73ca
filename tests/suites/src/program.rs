//! Compiles MPI programs with the installation's own wrappers, each once per run of the tests.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::{env, fs};

use tempfile::TempDir;

use crate::installation::{in_checkout, in_mpich_source, installed};
use crate::{command, run};

const STRICT_C: &[&str] = &["-std=c11", "-O2", "-g", "-Wall", "-Wextra", "-Werror"];

/// A compiled program.
#[derive(Clone)]
pub struct Program(PathBuf);

impl Program {
    /// `tests/programs/NAME.c`, or all the C files in `tests/programs/NAME/`.
    pub fn c(name: &str) -> Self {
        let path = in_checkout("tests/programs").join(name);
        let sources = match fs::read_dir(&path) {
            Ok(entries) => entries
                .map(|entry| entry.expect("a directory entry").path())
                .filter(|file| file.extension().is_some_and(|extension| extension == "c"))
                .collect(),
            Err(_) => vec![path.with_extension("c")],
        };
        Self::once(name, "bin/mpicc", STRICT_C, &sources)
    }

    /// `tests/programs/NAME.f90`.
    pub fn fortran(name: &str) -> Self {
        let source = in_checkout(&format!("tests/programs/{name}.f90"));
        Self::once(name, "bin/mpifort", &["-Wall", "-Werror"], &[source])
    }

    /// One of ROMIO's own test programs, from MPICH's source.
    pub fn romio(name: &str) -> Self {
        let source = in_mpich_source(&format!("src/mpi/romio/test/{name}.c"));
        Self::once(&format!("romio-{name}"), "bin/mpicc", &["-w"], &[source])
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    fn once(name: &str, compiler: &str, flags: &[&str], sources: &[PathBuf]) -> Self {
        static COMPILED: Mutex<BTreeMap<String, Arc<OnceLock<Program>>>> =
            Mutex::new(BTreeMap::new());
        // A cell for each program, so that only the tests that need it wait for its compiler.
        let cell = Arc::clone(COMPILED.lock().unwrap().entry(name.into()).or_default());
        cell.get_or_init(|| Self::compile(name, &installed(compiler), flags, sources)).clone()
    }

    fn compile(name: &str, compiler: &Path, flags: &[&str], sources: &[PathBuf]) -> Self {
        let directory = output_directory(compiler);
        fs::create_dir_all(&directory).expect("a directory for programs");
        // Built aside and renamed, as another run of the tests may be using the old one.
        let work = TempDir::new_in(&directory).expect("a directory to compile in");
        let mut compile = command(compiler);
        compile.current_dir(&work).args(flags).args(sources);
        run(compile.args(["-o", name])).assert_success();
        let program = directory.join(name);
        fs::rename(work.path().join(name), &program).expect("the compiled program");
        Self(program)
    }
}

/// Beside the test executable, where a failed command can be run again, and apart for each
/// installation.
fn output_directory(compiler: &Path) -> PathBuf {
    let key = BuildHasherDefault::<DefaultHasher>::default().hash_one(compiler.parent());
    env::current_exe()
        .expect("the test executable's path")
        .with_file_name(format!("programs-{:08x}", key as u32))
}
