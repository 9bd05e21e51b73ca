//! `slacache run`.

pub mod front_end;
pub mod program;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use slacache::error::{Context, Error, Result};

use front_end::{BUILD_ADVICE, Variables};
use program::{Library, Program};

/// A launcher would hand the library on to the ranks of some hosts and not of others.
const LAUNCHERS: [&str; 7] = ["mpiexec", "mpirun", "orterun", "prterun", "srun", "aprun", "jsrun"];

/// Runs one rank of a program with slacache: mpiexec -n 4 slacache run ./simulation out.h5
///
/// The program is not changed or linked again. This command loads the interposer of its own
/// installation after whatever LD_PRELOAD has, and then replaces itself by the program. The setting
/// `files` chooses which files are served. In an installation of slacache's MPICH, it selects the
/// ADIO driver instead.
#[derive(clap::Args)]
pub struct Arguments {
    /// The program, and its own arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    words: Vec<OsString>,
}

/// The variables that give `program` a front end. The interposer itself refuses another MPI.
fn variables_for(program: &Program) -> Result<Variables> {
    let interposer = front_end::own_interposer();
    if let Some(driver) = front_end::own_driver() {
        let variables = front_end::forcing(&driver);
        let serves = match program.libraries(&variables)?.into_iter().find(Library::is_mpi) {
            Some(mpi) => mpi.path.is_some_and(|path| front_end::has_driver(&path)),
            None => interposer.is_none(),
        };
        if serves {
            return Ok(variables);
        }
    }
    let problem =
        format!("this installation has no front end for the program's MPI; {BUILD_ADVICE}");
    front_end::preloading(&[&interposer.ok_or_else(|| Error::about(&program.path, problem))?])
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (name, rest) = arguments.words.split_first().expect("a program is required");
    let name = Path::new(name);
    if name.file_stem().is_some_and(|stem| LAUNCHERS.iter().any(|launcher| stem == *launcher)) {
        let advice = "put the launcher first, as in `mpiexec -n 4 slacache run ./simulation`";
        return Err(Error::about(name, advice));
    }
    let program = Program::find(name)?;
    let variables = variables_for(&program)?;
    Err(Command::new(&program.path).arg0(name).args(rest).envs(variables).exec())
        .context("run", name)
}
