//! What a user's program is, and which libraries it would load.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use object::elf::PT_INTERP;
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Endianness, Object, ObjectSection, ObjectSymbol, ReadCache};
use rustix::fs::{Access, access};
use slacache::error::{Context, Error, Result};

/// Every MPI has this, and no tool that wraps one.
const MPI_FUNCTION: &str = "PMPI_Get_library_version";
/// The same for a static link, which leaves out what the program does not call.
const STATIC_MPI_FUNCTIONS: [&str; 2] = ["PMPI_Comm_rank", "PMPI_Comm_size"];

pub struct Program {
    pub path: PathBuf,
    /// `None` for a script.
    loader: Option<PathBuf>,
}

/// A shared library that a program asks for.
pub struct Library {
    pub name: String,
    /// `None` if the loader does not find it.
    pub path: Option<PathBuf>,
}

/// `None` if the file cannot be read, or is not in that format.
fn examine<T>(path: &Path, with: impl FnOnce(Elf<'_>) -> T) -> Option<T> {
    let cache = ReadCache::new(File::open(path).ok()?);
    Elf::parse(&cache).ok().map(with)
}

type Elf<'a> = ElfFile64<'a, Endianness, &'a ReadCache<File>>;

fn defines(elf: &Elf<'_>, names: &[&str]) -> bool {
    let mut functions = elf.dynamic_symbols().chain(elf.symbols()).filter(|it| it.is_global());
    functions.any(|it| it.is_definition() && it.name().is_ok_and(|name| names.contains(&name)))
}

/// Whether a library has `text` among its constants. Each rank may ask, so it reads only those.
pub fn has_constant(library: &Path, text: &[u8]) -> bool {
    let search =
        |elf: Elf<'_>| memchr::memmem::find(elf.section_by_name(".rodata")?.data().ok()?, text);
    examine(library, search).flatten().is_some()
}

fn loader_of(elf: &Elf<'_>) -> Option<PathBuf> {
    let header =
        elf.elf_program_headers().iter().find(|it| it.p_type(elf.endian()) == PT_INTERP)?;
    Some(OsStr::from_bytes(header.interpreter(elf.endian(), elf.data()).ok()??).into())
}

/// The files called `name` in the directories that `variable` lists, in that order.
pub fn files_in(variable: &str, name: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    let directories: Vec<_> =
        std::env::var_os(variable).iter().flat_map(std::env::split_paths).collect();
    directories.into_iter().map(move |directory| directory.join(&name)).filter(|it| it.is_file())
}

/// A line of the loader's list is `NAME => PATH (ADDRESS)`, `NAME => not found` or `PATH (ADDRESS)`.
fn parse_library(line: &[u8]) -> Option<Library> {
    let arrow = memchr::memmem::find(line, b" => ");
    let end = memchr::memmem::rfind(line, b" (0x");
    let path = end.map(|end| OsStr::from_bytes(&line[arrow.map_or(0, |at| at + 4)..end]).into());
    let name = Path::new(OsStr::from_bytes(&line[..arrow.or(end)?])).file_name()?;
    Some(Library { name: name.to_string_lossy().into_owned(), path })
}

impl Library {
    pub fn is_mpi(&self) -> bool {
        let has_functions = |path| examine(path, |elf| defines(&elf, &[MPI_FUNCTION]));
        self.name.contains("mpi")
            && self.path.as_deref().and_then(has_functions).unwrap_or_else(|| {
                self.name.starts_with("libmpi.so") || self.name.starts_with("libmpich.so")
            })
    }
}

impl Program {
    /// As `mpiexec` does, it looks for a bare name in `PATH` and then in the current directory.
    /// It refuses a program that no library can be loaded into.
    pub fn find(name: &Path) -> Result<Program> {
        let is_bare = !name.as_os_str().as_bytes().contains(&b'/');
        let is_program = |path: &PathBuf| access(path, Access::EXEC_OK).is_ok();
        let path = is_bare.then(|| files_in("PATH", name).find(is_program)).flatten();
        let path = path.unwrap_or_else(|| Path::new(if is_bare { "." } else { "" }).join(name));
        std::fs::metadata(&path).context("find", name)?;
        let facts = examine(&path, |elf| (loader_of(&elf), defines(&elf, &STATIC_MPI_FUNCTIONS)));
        let problem = match facts {
            Some((None, _)) => "is linked statically",
            Some((_, true)) => "has its MPI linked in statically",
            _ => return Ok(Program { path, loader: facts.and_then(|(loader, _)| loader) }),
        };
        let advice = "so slacache cannot be loaded into it; link it with the MPI's shared library";
        Err(Error::about(name, format!("the program {problem}, {advice}")))
    }

    /// What it would load at its start, with these variables changed.
    pub fn libraries(&self, variables: &[(&str, OsString)]) -> Result<Vec<Library>> {
        let Some(loader) = &self.loader else { return Ok(Vec::new()) };
        let mut listing = Command::new(loader);
        listing.envs(variables.iter().cloned()).env("LD_TRACE_LOADED_OBJECTS", "1");
        // `$ORIGIN` in the program's run path is where the file itself is.
        let path = self.path.canonicalize().context("find", &self.path)?;
        let listing = listing.arg(path).output().context("run", loader)?.stdout;
        let lines = listing.split(|&byte| byte == b'\n');
        Ok(lines.map(<[u8]>::trim_ascii).filter_map(parse_library).collect())
    }
}
