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

    /// A test of MPICH's own suite, in C or Fortran 77, from `test/mpi/DIRECTORY`.
    pub fn mpich(directory: &str, name: &str) -> Self {
        let in_suite = |path: &str| in_mpich_source("test/mpi").join(path);
        let [common, local] =
            ["include", directory].map(|path| format!("-I{}", in_suite(path).display()));
        let with_library = |name: &str, compiler, library: &str, parts: &[&str], sources: &[_]| {
            let flags = [&common, &local, "-w", "-fallow-argument-mismatch", "-shared", "-fPIC"];
            let parts: Vec<_> = parts.iter().map(|part| in_suite("util").join(part)).collect();
            let library = Self::once(library, compiler, &flags, &parts);
            Self::once(name, compiler, &flags[..4], &[sources, &[library.0]].concat())
        };
        let (label, stem) = (format!("mpich-{name}"), in_suite(directory).join(name));
        if stem.with_extension("c").exists() {
            let parts = ["mtest.c", "mtest_common.c", "mtest_single.c"];
            let sources = [stem.with_extension("c")];
            return with_library(&label, "bin/mpicc", "mtest.so", &parts, &sources);
        }
        let mut sources = vec![stem.with_extension("f")];
        if !sources[0].exists() {
            sources[0] = generated_fortran().join(format!("{name}.f"));
        }
        sources.extend((name == "c2f2ciof").then(|| stem.with_file_name("c2f2cio.c")));
        with_library(&label, "bin/mpifort", "mtest_f77.so", &["mtest_f77.f"], &sources)
    }

    /// `tests/programs/NAME.c`, built for Debian's parallel HDF5 and Debian's MPICH.
    pub fn hdf5(name: &str) -> Self {
        let found = run(command("pkg-config").args(["--cflags", "--libs", "hdf5-mpich"]));
        let mut flags = [STRICT_C, &["-lmpich"]].concat();
        flags.extend(found.assert_success().stdout.split_whitespace());
        let source = in_checkout(&format!("tests/programs/{name}.c"));
        Self::once_with(name, Path::new("gcc"), &flags, &[source])
    }

    /// A program that is already built.
    pub fn at(path: PathBuf) -> Self {
        assert!(path.is_file(), "{} is missing: run `make test`, which builds it", path.display());
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    fn once(name: &str, compiler: &str, flags: &[&str], sources: &[PathBuf]) -> Self {
        Self::once_with(name, &installed(compiler), flags, sources)
    }

    fn once_with(name: &str, compiler: &Path, flags: &[&str], sources: &[PathBuf]) -> Self {
        static COMPILED: Mutex<BTreeMap<String, Arc<OnceLock<Program>>>> =
            Mutex::new(BTreeMap::new());
        // A cell for each program, so that only the tests that need it wait for its compiler.
        let cell = Arc::clone(COMPILED.lock().unwrap().entry(name.into()).or_default());
        cell.get_or_init(|| Self::compile(name, compiler, flags, sources)).clone()
    }

    fn compile(name: &str, compiler: &Path, flags: &[&str], sources: &[PathBuf]) -> Self {
        let directory = output_directory(compiler);
        fs::create_dir_all(&directory).expect("a directory for programs");
        // Built aside and renamed, as another run of the tests may be using the old one.
        let work = TempDir::new_in(&directory).expect("a directory to compile in");
        let mut compile = command(compiler);
        compile.current_dir(&work).args(sources).args(flags);
        run(compile.args(["-o", name])).assert_success();
        let program = directory.join(name);
        fs::rename(work.path().join(name), &program).expect("the compiled program");
        Self(program)
    }
}

/// The directory of the Fortran tests that MPICH's suite makes from a template.
fn generated_fortran() -> &'static Path {
    static DIRECTORY: OnceLock<PathBuf> = OnceLock::new();
    DIRECTORY.get_or_init(|| {
        let directory = output_directory(&installed("bin/mpifort")).join("generated");
        fs::create_dir_all(&directory).expect("a directory for sources");
        let in_suite = |path| in_mpich_source("test/mpi").join(path);
        let mut merge = command("perl");
        merge.current_dir(&directory).arg(in_suite("maint/testmerge"));
        merge.arg(format!("-defn={}", in_suite("maint/common.defn").display()));
        run(merge.args(["f77/io/ioharness.defn", "f77/io/ioharness.tlt"].map(in_suite)))
            .assert_success();
        directory
    })
}

/// Beside the test executable, where a failed command can be run again, and apart for each
/// installation.
fn output_directory(compiler: &Path) -> PathBuf {
    let key = BuildHasherDefault::<DefaultHasher>::default().hash_one(compiler.parent());
    env::current_exe()
        .expect("the test executable's path")
        .with_file_name(format!("programs-{:08x}", key as u32))
}
