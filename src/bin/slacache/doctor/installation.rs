//! Whether a job would reach the driver, and whether this host gives it what it needs.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::process::{Resource, getrlimit};
use slacache::error::{Context, Error, Kind, Result};
use slacache::shm::Arena;

use super::findings::Findings;
use crate::run::front_end::{self, BUILD_ADVICE, INTERPOSER, MPICH, driver_beside, has_driver};
use crate::run::program::{Library, Program, files_in};

/// The second is what programs built with Debian's MPICH ask for.
const LIBRARIES: [&str; 2] = [MPICH, "libmpich.so.12"];
/// Below this, the driver soon does without the SSD tier to leave descriptors to the program.
const FEW_DESCRIPTORS: u64 = 256;

fn check_commands(findings: &mut Findings) {
    let own = env::current_exe().ok().filter(|own| driver_beside(own).is_some());
    let advice = match own.as_deref().and_then(Path::parent) {
        Some(directory) => format!("put {} first in PATH", directory.display()),
        None => "run `make interposer` or `make install`, and put its bin first in PATH".into(),
    };
    for name in ["mpicc", "mpiexec"] {
        match files_in("PATH", name).next() {
            Some(path) if driver_beside(&path).is_some() => {
                findings.note("mpi", Ok(format!("{} has the driver", path.display())));
            }
            Some(path) => {
                let text = format!("{} is of an MPI without the driver; {advice}", path.display());
                findings.warn("mpi", text);
            }
            None => findings.warn("mpi", format!("there is no {name} in PATH; {advice}")),
        }
    }
}

fn library_with_driver(library: &Path, found: &str) -> Result<String> {
    let name = library.display();
    if has_driver(library) {
        return Ok(format!("{found} {name}, which has the driver"));
    }
    let advice = match front_end::own_driver() {
        Some(_) => "put slacache's lib directory first in LD_LIBRARY_PATH, or ",
        None => "",
    };
    let problem = format!("{found} {name}, which lacks the driver; {advice}{BUILD_ADVICE}");
    Err(Error::new(Kind::Io, problem))
}

/// Loads `libraries` into a copy of this tool, where the interposer checks the MPI as in a job.
fn try_loading(libraries: &[&Path]) -> Result<()> {
    let tool = env::current_exe().context("find", Path::new("slacache"))?;
    let mut trial = Command::new(&tool);
    trial.arg0("it").arg("--version").envs(front_end::preloading(libraries)?);
    let output = trial.output().context("run", &tool)?;
    let said = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false => Err(Error::new(Kind::Io, said.trim().trim_start_matches("slacache: "))),
    }
}

fn check_program(findings: &mut Findings, program: &Path) -> Result<()> {
    // A file here comes before a program of the same name in `PATH`.
    let file = program.canonicalize().unwrap_or_else(|_| program.into());
    let (libraries, shown) = (Program::find(&file)?.libraries(&[])?, program.display());
    let linked = libraries.iter().find(|library| library.name == INTERPOSER);
    let interposer = linked.map_or_else(front_end::own_interposer, |it| it.path.clone());
    let needed = libraries.iter().find(|library| library.is_mpi());
    if let Some(Library { name, .. }) =
        linked.into_iter().chain(needed).find(|it| it.path.is_none())
    {
        let problem = format!("{name} is not found; add its directory to LD_LIBRARY_PATH");
        return Err(Error::about(program, problem));
    }
    match (needed.and_then(|mpi| mpi.path.as_deref()), interposer) {
        (None, None) => return Err(Error::about(program, "links no shared MPI library")),
        (None, Some(_)) => findings.warn(
            "mpi",
            format!(
                "{shown} links no shared MPI library; if it loads one later, as Python does, the \
                 interposer serves it under `slacache run`, or refuses it in MPI_Init"
            ),
        ),
        (Some(mpi), Some(interposer)) if linked.is_some() || !has_driver(mpi) => {
            try_loading(&[&interposer, mpi]).map_err(|error| Error::about(program, error))?;
            let how =
                if linked.is_some() { "it is linked with that" } else { "use `slacache run`" };
            let text = format!("{shown} loads {}; the interposer serves it: {how}", mpi.display());
            findings.note("mpi", Ok(text));
        }
        (Some(mpi), _) => {
            let text = library_with_driver(mpi, &format!("{shown} loads"))?;
            findings.note("mpi", Ok(format!("{text}; the ADIO driver serves it")));
        }
    }
    Ok(())
}

fn check_forced_prefix(findings: &mut Findings) {
    let Some(value) = env::var_os("ROMIO_FSTYPE_FORCE") else {
        return findings.note("prefix", Ok("the driver serves files named slacache:PATH".into()));
    };
    let (text, set) = (value.to_string_lossy().to_lowercase(), format!("{value:?}"));
    match text.split_once(':') {
        Some(("slacache", _)) => findings.note("prefix", Ok("the driver serves all files".into())),
        Some((other, _)) if other == other.trim() => findings.warn(
            "prefix",
            format!("ROMIO_FSTYPE_FORCE={set} takes even slacache: files away from the driver"),
        ),
        _ => {
            let problem = format!(
                "ROMIO_FSTYPE_FORCE={set} fails every open; write slacache: with its colon"
            );
            findings.note("prefix", Err(Error::new(Kind::BadSetting, problem)));
        }
    }
}

fn check_host(findings: &mut Findings) {
    match Arena::create().map(|arena| Arena::attach(arena.handle()).map(drop)) {
        Ok(Ok(())) => findings.note("host", Ok("shared memory works".into())),
        Ok(Err(error)) => findings.warn("host", format!("{error}; each rank will act as a node")),
        Err(error) => findings.note("host", Err(error)),
    }
    if let Some(limit) = getrlimit(Resource::Nofile).current.filter(|&n| n < FEW_DESCRIPTORS) {
        findings.warn("host", format!("only {limit} files may be open; raise `ulimit -n`"));
    }
}

pub fn check(findings: &mut Findings, program: Option<&Path>) {
    let interposer = front_end::own_interposer();
    if let Some(library) = &interposer {
        let text = format!("`slacache run` loads the interposer, {}", library.display());
        findings.note("mpi", try_loading(&[library]).map(|()| text));
    }
    let is_for_driver = interposer.is_none() || front_end::own_driver().is_some();
    if is_for_driver {
        check_commands(findings);
    }
    if let Some(Err(problem)) = program.map(|program| check_program(findings, program)) {
        findings.note("mpi", Err(problem));
    }
    if is_for_driver {
        let found = LIBRARIES.iter().filter_map(|name| files_in("LD_LIBRARY_PATH", name).next());
        for library in found.filter(|_| program.is_none()) {
            findings.note("mpi", library_with_driver(&library, "LD_LIBRARY_PATH leads to"));
        }
        check_forced_prefix(findings);
    }
    check_host(findings);
}
