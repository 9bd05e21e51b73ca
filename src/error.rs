//! The one error type. It is plain data, so that it can pass between ranks.

use std::fmt::Display;
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, as finely as MPI's error classes tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Access,
    BadFile,
    BadSetting,
    FileExists,
    Internal,
    Io,
    NoSpace,
    NoSuchFile,
    NotSame,
    Quota,
    ReadOnly,
    /// A write lies beyond the largest size that the file can have, so it will never succeed.
    TooLarge,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
}

impl Error {
    /// Room for one error as JSON, even if it names several paths of the greatest length.
    pub const ROOM: usize = 128 << 10;

    pub fn new(kind: Kind, message: impl Into<String>) -> Error {
        Error { kind, message: message.into() }
    }

    /// An I/O error about `path` that no system call reported.
    pub fn about(path: &Path, problem: impl Display) -> Error {
        Error::new(Kind::Io, format!("{}: {problem}", path.display()))
    }
}

/// Names the action and the file in a system call's error.
pub trait Context<T> {
    /// `action` completes "cannot …", as in `.context("read", path)`.
    fn context(self, action: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            let cause: io::Error = cause.into();
            let kind = match cause.raw_os_error() {
                Some(libc::EACCES) => Kind::Access,
                Some(libc::ENAMETOOLONG | libc::EISDIR | libc::ENOTDIR | libc::ELOOP) => {
                    Kind::BadFile
                }
                Some(libc::EEXIST) => Kind::FileExists,
                Some(libc::ENOSPC) => Kind::NoSpace,
                Some(libc::ENOENT) => Kind::NoSuchFile,
                Some(libc::EDQUOT) => Kind::Quota,
                Some(libc::EROFS) => Kind::ReadOnly,
                Some(libc::EFBIG | libc::EOVERFLOW) => Kind::TooLarge,
                _ => Kind::Io,
            };
            Error::new(kind, format!("cannot {action} {}: {cause}", path.display()))
        })
    }
}

/// Turns "no such file" into `None`.
pub fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind == Kind::NoSuchFile => Ok(None),
        other => other.map(Some),
    }
}
