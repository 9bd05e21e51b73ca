//! A file that two hosts use in a test, plainly or under `fcntl` locks as ROMIO's `ad_nfs` does.

use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{Advice, fadvise};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Plain,
    /// Each call locks its bytes. A client then checks its cache first, and flushes it afterwards.
    Locked,
}

pub struct ProbeFile {
    file: File,
    access: Access,
}

/// Others may be able to write the directory, so a link is refused.
fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}

impl ProbeFile {
    /// The file server decides whether the name is new.
    pub fn create(path: &Path, content: &[u8]) -> io::Result<()> {
        let file = private_file().create_new(true).open(path)?;
        file.write_all_at(content, 0).and_then(|()| file.sync_all())
    }

    pub fn open(path: &Path, access: Access) -> io::Result<ProbeFile> {
        Ok(ProbeFile { file: private_file().open(path)?, access })
    }

    /// Never waits for another's lock.
    fn set_lock(&self, kind: libc::c_int, bytes: &Range<u64>) -> io::Result<()> {
        let lock = libc::flock {
            l_type: kind as _,
            l_whence: libc::SEEK_SET as _,
            l_start: bytes.start as _,
            l_len: (bytes.end - bytes.start) as _,
            l_pid: 0,
        };
        // SAFETY: the descriptor is open, and `F_SETLK` only reads the structure.
        match unsafe { libc::fcntl(self.file.as_raw_fd(), libc::F_SETLK, &lock) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Locks the first byte until the close. It is false if another process has that lock.
    pub fn try_lock(&self) -> io::Result<bool> {
        match self.set_lock(libc::F_WRLCK, &(0..1)) {
            Err(it) if matches!(it.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    fn with_access<T>(
        &self,
        kind: libc::c_int,
        bytes: Range<u64>,
        call: impl FnOnce(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.access == Access::Plain {
            return call(&self.file);
        }
        self.set_lock(kind, &bytes)?;
        let outcome = call(&self.file);
        self.set_lock(libc::F_UNLCK, &bytes).and(outcome)
    }

    /// Up to `len` bytes from the start.
    pub fn read(&self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        let len = self.with_access(libc::F_RDLCK, 0..len as u64, |it| it.read_at(&mut bytes, 0))?;
        bytes.truncate(len);
        Ok(bytes)
    }

    pub fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let range = offset..offset + bytes.len() as u64;
        self.with_access(libc::F_WRLCK, range, |file| file.write_all_at(bytes, offset))
    }

    pub fn size(&self) -> io::Result<u64> {
        self.with_access(libc::F_RDLCK, 0..1, |file| Ok(file.metadata()?.len()))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    /// Asks the client to read from the server next time. It need not obey.
    pub fn drop_cache(&self) {
        let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
    }
}
