//! Errors and panics become MPI error codes here. No panic crosses into C.

use std::ffi::{CString, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::shim::{self, shim_error_class as Class};
use crate::error::{Error, Kind, Result};

/// Shortens the middle of a long message, where the path is, and keeps the cause at its end.
fn fitted(message: &str) -> String {
    let limit = shim::SHIM_MESSAGE_LIMIT as usize;
    if message.len() <= limit {
        return message.to_owned();
    }
    let boundary = |from: usize| (from..).find(|&at| message.is_char_boundary(at)).unwrap_or(from);
    let (head, tail) = (boundary(limit * 3 / 5 - 8), boundary(message.len() - limit * 2 / 5));
    format!("{}...{}", &message[..head], &message[tail..])
}

fn code(error: &Error) -> c_int {
    let class = match error.kind {
        Kind::Access => Class::SHIM_ERR_ACCESS,
        Kind::BadFile => Class::SHIM_ERR_BAD_FILE,
        Kind::BadSetting => Class::SHIM_ERR_INFO_VALUE,
        Kind::FileExists => Class::SHIM_ERR_FILE_EXISTS,
        Kind::Internal => Class::SHIM_ERR_INTERN,
        Kind::Io | Kind::TooLarge => Class::SHIM_ERR_IO,
        Kind::NoSpace => Class::SHIM_ERR_NO_SPACE,
        Kind::NoSuchFile => Class::SHIM_ERR_NO_SUCH_FILE,
        Kind::NotSame => Class::SHIM_ERR_NOT_SAME,
        Kind::Quota => Class::SHIM_ERR_QUOTA,
        Kind::ReadOnly => Class::SHIM_ERR_READ_ONLY,
    };
    let message = CString::new(fitted(&error.message).replace('\0', " ")).expect("it has no NUL");
    // SAFETY: the message is a C string, which the shim copies.
    unsafe { shim::shim_error(class, message.as_ptr()) }
}

/// `ufs:` tells causes apart only when it opens, deletes or resizes. Whatever else the system
/// refuses, even for lack of space, is a plain I/O error.
pub fn plain(error: Error) -> Error {
    match error.kind {
        Kind::Access | Kind::Internal => error,
        _ => Error { kind: Kind::Io, ..error },
    }
}

/// Whether other ranks may be waiting for this one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Independent,
    Collective,
}

/// Runs one operation, and returns its MPI error code.
pub fn guarded(scope: Scope, operation: impl FnOnce() -> Result<()>) -> c_int {
    let outcome = catch_unwind(AssertUnwindSafe(operation)).unwrap_or_else(|_| {
        if scope == Scope::Collective {
            // SAFETY: a plain MPI call. The other ranks would otherwise wait for ever.
            unsafe { shim::shim_abort() };
        }
        Err(Error::new(Kind::Internal, "the driver failed; see the message on standard error"))
    });
    outcome.map_or_else(|error| code(&error), |()| 0)
}

/// Prints an error that the program may not look at: MPI's default for files is to go on.
pub fn announce(error: &Error) {
    crate::logging::ensure();
    tracing::error!("{error}");
}
