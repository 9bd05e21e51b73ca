//! Stands between the driver and the system calls that read, change or sync a file.

use std::cell::Cell;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};

use libc::{iovec, syscall};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Read,
    Write,
    Sync,
    /// Of a size or a name.
    Change,
}

/// Makes the real call, moving at most so many bytes.
pub type Perform<'a> = &'a dyn Fn(usize) -> isize;

pub trait Storage: Send + Sync {
    fn serve(&self, call: Call, path: &Path, perform: Perform<'_>) -> isize;
}

impl<F: Fn(Call, &Path, Perform<'_>) -> isize + Send + Sync> Storage for F {
    fn serve(&self, call: Call, path: &Path, perform: Perform<'_>) -> isize {
        self(call, path, perform)
    }
}

static MOUNTS: RwLock<Vec<(PathBuf, Arc<dyn Storage>)>> = RwLock::new(Vec::new());

/// Has `storage` serve the calls on files under `root` while `work` runs.
pub fn with_storage<T>(root: &Path, storage: Arc<dyn Storage>, work: impl FnOnce() -> T) -> T {
    let root = root.canonicalize().unwrap();
    MOUNTS.write().unwrap().push((root.clone(), storage));
    let outcome = work();
    MOUNTS.write().unwrap().retain(|(other, _)| *other != root);
    outcome
}

/// What a call returns when it fails with `errno`.
pub fn refuse(errno: c_int) -> isize {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = errno };
    -1
}

/// Runs `work` with this thread's calls going straight to the kernel.
pub fn unobserved<T>(work: impl FnOnce(bool) -> T) -> T {
    thread_local!(static INSIDE: Cell<bool> = const { Cell::new(false) });
    let was_inside = INSIDE.replace(true);
    let outcome = work(was_inside);
    INSIDE.set(was_inside);
    outcome
}

fn dispatch(call: Call, path: impl FnOnce() -> PathBuf, perform: Perform<'_>) -> isize {
    unobserved(|was_inside| {
        if was_inside {
            return perform(usize::MAX);
        }
        let path = path();
        let mount = MOUNTS.read().unwrap().iter().find(|(root, _)| path.starts_with(root)).cloned();
        match mount {
            Some((_, storage)) => storage.serve(call, &path, perform),
            None => perform(usize::MAX),
        }
    })
}

fn on_descriptor(call: Call, descriptor: c_int, perform: impl Fn(usize) -> i64) -> isize {
    let path = || std::fs::read_link(format!("/proc/self/fd/{descriptor}")).unwrap_or_default();
    dispatch(call, path, &|most| perform(most) as isize)
}

fn on_name(name: &CStr, perform: impl Fn() -> i64) -> c_int {
    let path = || OsStr::from_bytes(name.to_bytes()).into();
    dispatch(Call::Change, path, &|_| perform() as isize) as c_int
}

/// Defines functions of the C library. Each hands its caller's arguments on to the kernel.
macro_rules! replace {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty = $body:expr;)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe, reason = "one call needs no kernel")]
        unsafe extern "C" fn $name($($argument: $kind),*) -> $result {
            // SAFETY: the caller has kept the C function's contract, and a call is only shortened.
            unsafe { $body as $result }
        }
    )*};
}

/// # Safety
/// As for `preadv` and `pwritev`.
unsafe fn vectored(call: Call, file: c_int, buffers: &[iovec], at: i64) -> isize {
    let number = if call == Call::Read { libc::SYS_preadv } else { libc::SYS_pwritev };
    on_descriptor(call, file, |mut most| {
        let shorten = |buffer: &iovec| {
            let iov_len = buffer.iov_len.min(most);
            most -= iov_len;
            iovec { iov_len, ..*buffer }
        };
        let buffers: Vec<_> = buffers.iter().map(shorten).collect();
        // SAFETY: each buffer is the start of one of the caller's.
        unsafe { syscall(number, file, buffers.as_ptr(), buffers.len(), at, 0) }
    })
}

replace! {
    read(file: c_int, bytes: *mut c_void, len: usize) -> isize =
        on_descriptor(Call::Read, file, |most| syscall(libc::SYS_read, file, bytes, len.min(most)));
    write(file: c_int, bytes: *mut c_void, len: usize) -> isize =
        on_descriptor(Call::Write, file, |most| syscall(libc::SYS_write, file, bytes, len.min(most)));
    pread(file: c_int, iov_base: *mut c_void, iov_len: usize, at: i64) -> isize =
        vectored(Call::Read, file, &[iovec { iov_base, iov_len }], at);
    pwrite(file: c_int, iov_base: *mut c_void, iov_len: usize, at: i64) -> isize =
        vectored(Call::Write, file, &[iovec { iov_base, iov_len }], at);
    pread64(file: c_int, bytes: *mut c_void, len: usize, at: i64) -> isize =
        pread(file, bytes, len, at);
    pwrite64(file: c_int, bytes: *mut c_void, len: usize, at: i64) -> isize =
        pwrite(file, bytes, len, at);
    preadv(file: c_int, buffers: *const iovec, count: c_int, at: i64) -> isize =
        vectored(Call::Read, file, std::slice::from_raw_parts(buffers, count as usize), at);
    pwritev(file: c_int, buffers: *const iovec, count: c_int, at: i64) -> isize =
        vectored(Call::Write, file, std::slice::from_raw_parts(buffers, count as usize), at);
    // No test here outlives the kernel, so none needs the real sync.
    fsync(file: c_int) -> c_int = on_descriptor(Call::Sync, file, |_| 0);
    fdatasync(file: c_int) -> c_int = fsync(file);
    ftruncate64(file: c_int, len: i64) -> c_int =
        on_descriptor(Call::Change, file, |_| syscall(libc::SYS_ftruncate, file, len));
    unlink(name: *const c_char) -> c_int =
        on_name(CStr::from_ptr(name), || syscall(libc::SYS_unlinkat, libc::AT_FDCWD, name, 0));
    rename(old: *const c_char, new: *const c_char) -> c_int = on_name(CStr::from_ptr(new), || {
        syscall(libc::SYS_renameat2, libc::AT_FDCWD, old, libc::AT_FDCWD, new, 0)
    });
}
