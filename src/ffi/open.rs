//! Open, close and delete, and the end of the program.

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use super::comm::MpiComm;
use super::error::{Scope, announce, guarded, plain};
use super::shim::{self, shim_comm, shim_file, shim_info};
use super::{State, hints, network};
use crate::comm::{Comm, Host};
use crate::error::{Kind, Result};
use crate::file::{self, Drains, File, MemoryBudget, Mode, Options};
use crate::mpi::{MpiFile, SharedPointer, ShortPath, await_all_calls};
use crate::settings::Sources;
use crate::store::flash::truncation;

type SideFiles = BTreeMap<u64, (shim_comm, Arc<SharedPointer>)>;

/// The open files whose shared pointer may have a side file, in the same order on every rank.
fn side_files() -> MutexGuard<'static, SideFiles> {
    static SIDE_FILES: Mutex<SideFiles> = Mutex::new(BTreeMap::new());
    SIDE_FILES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// # Safety
/// `name` must be a C string.
unsafe fn path(name: *const c_char) -> PathBuf {
    // SAFETY: the caller vouches for the string.
    OsStr::from_bytes(unsafe { CStr::from_ptr(name) }.to_bytes()).into()
}

/// Returns where the file pointers start.
///
/// # Safety
/// `file` is the front end's, in its collective open.
unsafe fn open(file: shim_file) -> Result<u64> {
    // SAFETY: the front end has set up the name, the communicator and the hints, and keeps them until
    // after the close.
    unsafe {
        let opening = shim::shim_opening(file);
        let comm = MpiComm::new(opening.comm, false);
        let speaks = comm.rank() == 0;
        let name = path(opening.name);
        let short_path = ShortPath::of(&name);
        let options = Options {
            path: short_path.as_ref().map_or(&name, |short| &short.path).clone(),
            mode: Mode {
                read: opening.read,
                write: opening.write,
                create: opening.create,
                exclusive: opening.exclusive,
            },
            sources: Sources::from_environment(State::of(file).hints.clone()),
            hints: hints::romio_hints(file, &comm),
            host: Host::current(),
            service: network::service(),
            drains: Drains::of_process().clone(),
        };
        let mut opened = File::open(Box::new(comm), options).inspect_err(|error| {
            drop(State::take(file));
            // Programs expect a file to be missing, but not these.
            if speaks && matches!(error.kind, Kind::BadSetting | Kind::NotSame | Kind::Io) {
                announce(error);
            }
        })?;
        static OPEN_FILES: LazyLock<Arc<MemoryBudget>> = LazyLock::new(Arc::default);
        opened.join(&OPEN_FILES);
        hints::publish(file, &opened);
        let pointer = if opening.append { opened.size_at_open() } else { 0 };
        let opened = MpiFile::new(opened, name);
        opened.seek(pointer);
        if let Some(number) = opened.shared_pointer.side_file_number() {
            side_files().insert(number, (opening.comm, opened.shared_pointer.clone()));
        }
        let state = State::of(file);
        (state.open, state.short_path) = (Some(opened), short_path);
        Ok(pointer)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_open(file: shim_file, pointer: &mut i64) -> c_int {
    // SAFETY: the front end passes its file.
    guarded(Scope::Collective, || unsafe { open(file) }.map(|start| *pointer = start as i64))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_leave(file: shim_file) {
    guarded(Scope::Collective, || {
        // SAFETY: the front end passes its file, and holds its lock.
        unsafe { State::of(file) }.open.iter_mut().for_each(|open| open.idle_file().leave());
        Ok(())
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_close(file: shim_file) -> c_int {
    guarded(Scope::Collective, || {
        // SAFETY: the front end passes its file. ROMIO calls twice, and the second call finds nothing.
        let (state, opening) = unsafe { (State::take(file), shim::shim_opening(file)) };
        let Some(open) = state.open else { return Ok(()) };
        if let Some(number) = open.shared_pointer.side_file_number() {
            side_files().remove(&number);
        }
        // The front end has had all ranks meet in a barrier.
        let open = open.into_file();
        let speaks = open.comm().rank() == 0;
        let closed = if opening.delete_on_close { open.close_and_delete() } else { open.close() };
        // Writes that returned success can fail here, where few programs look.
        closed.map_err(plain).inspect_err(|error| {
            if speaks {
                announce(error);
            }
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_delete(name: *const c_char, info: shim_info) -> c_int {
    // SAFETY: the front end passes a C string, and a valid info or the null one.
    let (path, hints) = unsafe { (path(name), hints::entries(info)) };
    guarded(Scope::Independent, || file::delete(&path, &Sources::from_environment(hints)))
}

/// With a bad setting every file is served, so that its open reports the setting.
#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_serves(name: *const c_char, info: shim_info) -> bool {
    // SAFETY: as for a delete.
    let (path, hints) = unsafe { (path(name), hints::entries(info)) };
    let is_left_out = || {
        let files = Sources::from_environment(hints).resolve().ok()?.0.files?;
        Some(!files.includes(&path))
    };
    !matches!(std::panic::catch_unwind(is_left_out), Ok(Some(true)))
}

/// For the program's own `truncate()`, which `next` carries out. MPI need not be running.
#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_truncate(
    name: *const c_char,
    size: i64,
    next: unsafe extern "C" fn(*const c_char, i64) -> c_int,
) -> c_int {
    // SAFETY: these are the arguments of the caller, who has kept the C function's contract.
    let perform = || unsafe { next(name, size) };
    let (false, Ok(bytes)) = (name.is_null(), u64::try_from(size)) else { return perform() };
    // SAFETY: likewise.
    let path = PathBuf::from(OsStr::from_bytes(unsafe { CStr::from_ptr(name) }.to_bytes()));
    let outcome = truncation::truncate(&path, bytes, || match perform() {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error()),
    });
    let Err(error) = outcome else { return 0 };
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = error.raw_os_error().unwrap_or(libc::EIO) };
    -1
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_finalize(world: shim_comm) {
    guarded(Scope::Collective, || {
        // The program may have freed their requests.
        await_all_calls();
        // SAFETY: MPI keeps the communicator until this returns.
        file::finalize(&|| unsafe { MpiComm::new(world, false) }.progress());
        let unclosed = std::mem::take(&mut *side_files());
        for (comm, pointer) in unclosed.into_values() {
            // SAFETY: only the close of its file frees the communicator.
            pointer.remove_when_all_are_done(&unsafe { MpiComm::new(comm, false) });
        }
        Ok(())
    });
}

#[unsafe(no_mangle)]
extern "C" fn slacache_before_abort() {
    // The job ends whatever happens here, and a panic has printed its message.
    let _ = std::panic::catch_unwind(file::before_abort);
}
