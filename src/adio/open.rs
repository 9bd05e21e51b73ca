//! Open, close and delete, and the end of the program.

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Once};

use super::comm::MpiComm;
use super::error::{Scope, announce, guarded, plain};
use super::shim::{self, shim_comm, shim_file};
use super::{State, hints};
use crate::comm::{Comm, Host};
use crate::error::{Kind, Result};
use crate::file::{self, File, Household, Mode, Options};
use crate::settings::Sources;

/// # Safety
/// `name` must be a C string.
unsafe fn path(name: *const c_char) -> PathBuf {
    // SAFETY: the caller vouches for the string.
    OsStr::from_bytes(unsafe { CStr::from_ptr(name) }.to_bytes()).into()
}

/// # Safety
/// `file` is ROMIO's, in its collective open.
unsafe fn open(file: shim_file) -> Result<()> {
    // SAFETY: ROMIO has set up the name, the communicator and the hints, and keeps them until
    // after the close.
    unsafe {
        let opening = shim::shim_opening(file);
        let comm = MpiComm::new(opening.comm, false);
        let speaks = comm.rank() == 0;
        let options = Options {
            path: path(opening.name),
            mode: Mode {
                read: opening.read,
                write: opening.write,
                create: opening.create,
                exclusive: opening.exclusive,
            },
            sources: Sources::from_environment(State::of(file).hints.clone()),
            hints: hints::romio_hints(file),
            host: Host::current(),
        };
        let mut opened = File::open(Box::new(comm), options).inspect_err(|error| {
            drop(State::take(file));
            // Programs expect a file to be missing, but not these.
            if speaks && matches!(error.kind, Kind::BadSetting | Kind::NotSame | Kind::Io) {
                announce(error);
            }
        })?;
        static OPEN_FILES: LazyLock<Arc<Household>> = LazyLock::new(Arc::default);
        opened.join(&OPEN_FILES);
        static WATCH: Once = Once::new();
        WATCH.call_once(|| shim::shim_watch_finalize());
        hints::publish(file, opened.settings());
        if opening.append {
            shim::shim_set_pointer(file, opened.size_at_open() as i64);
        }
        State::of(file).file = Some(opened);
    }
    Ok(())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_open(file: shim_file) -> c_int {
    // SAFETY: ROMIO passes its file.
    guarded(Scope::Collective, || unsafe { open(file) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_close(file: shim_file) -> c_int {
    guarded(Scope::Collective, || {
        // SAFETY: ROMIO passes its file. It calls twice, and the second call finds nothing.
        let Some(open) = unsafe { State::take(file) }.file else { return Ok(()) };
        let speaks = open.comm().rank() == 0;
        // Writes that returned success can fail here, where few programs look.
        open.close().map_err(plain).inspect_err(|error| {
            if speaks {
                announce(error);
            }
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_delete(name: *const c_char) -> c_int {
    // SAFETY: ROMIO passes a C string.
    let path = unsafe { path(name) };
    guarded(Scope::Independent, || file::delete(&path, &Sources::from_environment(Vec::new())))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_finalize(world: shim_comm) {
    guarded(Scope::Collective, || {
        // SAFETY: MPI keeps the communicator until this returns.
        file::finalize(&|| unsafe { MpiComm::new(world, false) }.progress());
        Ok(())
    });
}
