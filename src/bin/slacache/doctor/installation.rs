//! Whether a job would reach the driver, and whether this host gives it what it needs.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Resource, getrlimit};
use slacache::error::{Context, Error, Kind, Result};
use slacache::shm::Arena;

use super::Findings;

/// The second is what programs built with Debian's MPICH ask for.
const LIBRARIES: [&str; 2] = ["libmpi.so.12", "libmpich.so.12"];
/// Only the driver has this text. The prefix would not do: the patch alone adds that.
const SIGNATURE: &[u8] = b"SLACACHE_CONFIG";
/// Below this, the driver soon does without the SSD tier to leave descriptors to the program.
const FEW_DESCRIPTORS: u64 = 256;

fn has_driver(library: &Path) -> Result<bool> {
    let bytes = std::fs::read(library).context("read", library)?;
    Ok(memchr::memmem::find(&bytes, SIGNATURE).is_some())
}

/// The first file called `name` in the directories that `variable` lists.
fn first_in(variable: &str, name: &str) -> Option<PathBuf> {
    let directories = env::var_os(variable)?;
    env::split_paths(&directories).map(|directory| directory.join(name)).find(|path| path.is_file())
}

/// The library of the installation that `program` is in the `bin` of, if it has the driver.
fn driver_beside(program: &Path) -> Option<PathBuf> {
    let library = program.canonicalize().ok()?.parent()?.parent()?.join("lib").join(LIBRARIES[0]);
    has_driver(&library).ok()?.then_some(library)
}

fn check_commands(findings: &mut Findings) {
    let own = env::current_exe().ok().filter(|own| driver_beside(own).is_some());
    let advice = match own.as_deref().and_then(Path::parent) {
        Some(directory) => format!("put {} first in PATH", directory.display()),
        None => "run `make install`, and put its bin directory first in PATH".into(),
    };
    for name in ["mpicc", "mpiexec"] {
        match first_in("PATH", name) {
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
    if has_driver(library)? {
        return Ok(format!("{found} {name}, which has the driver"));
    }
    let advice = "put slacache's lib directory first in LD_LIBRARY_PATH, or build with its mpicc";
    Err(Error::new(Kind::Io, format!("{found} {name}, which lacks the driver; {advice}")))
}

fn check_program(program: &Path) -> Result<String> {
    let path = program.canonicalize().context("find", program)?;
    let listing = Command::new("ldd").arg(&path).output().context("run", Path::new("ldd"))?.stdout;
    let is_mpi = |line: &&[u8]| line.starts_with(b"libmpi.so") || line.starts_with(b"libmpich.so");
    let line = listing.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).find(is_mpi);
    let line = line.ok_or_else(|| Error::about(program, "links no shared MPI library"))?;
    // A line is `NAME => PATH (ADDRESS)`, or `NAME => not found`.
    let start = memchr::memmem::find(line, b" => ").map(|arrow| arrow + 4);
    match start.zip(memchr::memmem::rfind(line, b" (0x")) {
        Some((start, end)) => library_with_driver(
            OsStr::from_bytes(&line[start..end]).as_ref(),
            &format!("{} loads", program.display()),
        ),
        None => {
            let line = String::from_utf8_lossy(line);
            Err(Error::about(program, format!("{line}; add slacache's lib to LD_LIBRARY_PATH")))
        }
    }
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
    check_commands(findings);
    match program {
        Some(program) => findings.note("mpi", check_program(program)),
        None => {
            for library in LIBRARIES.iter().filter_map(|name| first_in("LD_LIBRARY_PATH", name)) {
                findings.note("mpi", library_with_driver(&library, "LD_LIBRARY_PATH leads to"));
            }
        }
    }
    check_forced_prefix(findings);
    check_host(findings);
}
