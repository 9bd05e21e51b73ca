//! Compiles MPI programs with an MPI's own wrappers, each once per run of the tests.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::{env, fs};

use tempfile::TempDir;

use crate::installation::{in_checkout, in_mpich_source};
use crate::{Mpi, command, run};

const STRICT_C: &[&str] = &["-std=c11", "-O2", "-g", "-Wall", "-Wextra", "-Werror"];

/// A compiled program.
#[derive(Clone)]
pub struct Program {
    path: PathBuf,
    pub(crate) mpi: Mpi,
}

/// Programs for the default [`Mpi`].
impl Program {
    pub fn c(name: &str) -> Self {
        Mpi::default().c(name)
    }

    pub fn fortran(name: &str) -> Self {
        Mpi::default().fortran(name)
    }

    pub fn at(path: PathBuf) -> Self {
        Mpi::default().program_at(path)
    }

    /// `tests/programs/NAME.c`, built for Debian's parallel HDF5 and Debian's MPICH.
    pub fn hdf5(name: &str) -> Self {
        Mpi::default().with_packages(name, &[name], &["hdf5-mpich", "mpich"])
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Mpi {
    /// `tests/programs/NAME.c`, or all the C files in `tests/programs/NAME/`.
    pub fn c(&self, name: &str) -> Program {
        let path = in_checkout("tests/programs").join(name);
        let sources = match fs::read_dir(&path) {
            Ok(entries) => entries
                .map(|entry| entry.expect("a directory entry").path())
                .filter(|file| file.extension().is_some_and(|extension| extension == "c"))
                .collect(),
            Err(_) => vec![path.with_extension("c")],
        };
        self.build(name, "bin/mpicc", STRICT_C, &sources)
    }

    /// `tests/programs/NAME.f90`.
    pub fn fortran(&self, name: &str) -> Program {
        let source = in_checkout(&format!("tests/programs/{name}.f90"));
        self.build(name, "bin/mpifort", &["-Wall", "-Werror"], &[source])
    }

    /// One of ROMIO's own test programs, from MPICH's source.
    pub fn romio(&self, name: &str) -> Program {
        let source = in_mpich_source(&format!("src/mpi/romio/test/{name}.c"));
        // Some use these two, which only Open MPI's library still has. MPICH's header overrides them.
        let [lower, upper] = [("LB", "lb"), ("UB", "ub")].map(|(name, symbol)| {
            format!(
                "-DMPI_{name}=({{ extern char ompi_mpi_{symbol}; (void *) &ompi_mpi_{symbol}; }})"
            )
        });
        let mut flags = vec!["-w", "-DOMPI_OMIT_MPI1_COMPAT_DECLS=0", &lower, &upper];
        // MPICH 5 has dropped these names.
        flags.extend(["-DMPIO_Request=MPI_Request", "-DMPIO_Wait=MPI_Wait"]);
        self.build(&format!("romio-{name}"), "bin/mpicc", &flags, &[source])
    }

    /// A test of MPICH's own suite, in C or Fortran 77, from `test/mpi/DIRECTORY`.
    pub fn mpich(&self, directory: &str, name: &str) -> Program {
        let in_suite = |path: &str| in_mpich_source("test/mpi").join(path);
        let [common, local] =
            ["include", directory].map(|path| format!("-I{}", in_suite(path).display()));
        let with_library = |name: &str, compiler, library: &str, parts: &[&str], sources: &[_]| {
            let flags = [&common, &local, "-w", "-fallow-argument-mismatch", "-shared", "-fPIC"];
            let parts: Vec<_> = parts.iter().map(|part| in_suite("util").join(part)).collect();
            let library = self.build(library, compiler, &flags, &parts);
            self.build(name, compiler, &flags[..4], &[sources, &[library.path]].concat())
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

    /// `tests/programs/SOURCE.c` for each source, built with GCC for libraries of the system.
    pub fn with_packages(&self, name: &str, sources: &[&str], packages: &[&str]) -> Program {
        let found = run(command("pkg-config").args(["--cflags", "--libs"]).args(packages));
        let mut flags = STRICT_C.to_vec();
        flags.extend(found.assert_success().stdout.split_whitespace());
        let path = |source| in_checkout(&format!("tests/programs/{source}.c"));
        self.build(name, "/usr/bin/gcc", &flags, &sources.iter().map(path).collect::<Vec<_>>())
    }

    /// A program that is already built.
    pub fn program_at(&self, path: PathBuf) -> Program {
        assert!(path.is_file(), "{} is missing: run `make test`, which builds it", path.display());
        Program { path, mpi: self.clone() }
    }

    /// `compiler` is a path within the installation, or an absolute one.
    pub fn build(
        &self,
        name: &str,
        compiler: &str,
        flags: &[&str],
        sources: &[PathBuf],
    ) -> Program {
        type Cells = BTreeMap<PathBuf, Arc<OnceLock<()>>>;
        static COMPILED: Mutex<Cells> = Mutex::new(BTreeMap::new());
        let program = output_directory(self).join(name);
        // A cell for each program, so that only the tests that need it wait for its compiler.
        let cell = Arc::clone(COMPILED.lock().unwrap().entry(program.clone()).or_default());
        cell.get_or_init(|| compile(&program, &self.path(compiler), flags, sources));
        self.program_at(program)
    }
}

fn compile(program: &Path, compiler: &Path, flags: &[&str], sources: &[PathBuf]) {
    let (directory, name) = program.parent().zip(program.file_name()).expect("a path");
    fs::create_dir_all(directory).expect("a directory for programs");
    // Built aside and renamed, as another run of the tests may be using the old one.
    let work = TempDir::new_in(directory).expect("a directory to compile in");
    let mut compile = command(compiler);
    compile.current_dir(&work).args(sources).args(flags);
    run(compile.arg("-o").arg(name)).assert_success();
    fs::rename(work.path().join(name), program).expect("the compiled program");
}

/// The directory of the Fortran tests that MPICH's suite makes from a template.
fn generated_fortran() -> &'static Path {
    static DIRECTORY: OnceLock<PathBuf> = OnceLock::new();
    DIRECTORY.get_or_init(|| {
        let directory = output_directory(&Mpi::default()).join("generated");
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
fn output_directory(mpi: &Mpi) -> PathBuf {
    let key = BuildHasherDefault::<DefaultHasher>::default().hash_one(mpi);
    env::current_exe()
        .expect("the test executable's path")
        .with_file_name(format!("programs-{:08x}", key as u32))
}
