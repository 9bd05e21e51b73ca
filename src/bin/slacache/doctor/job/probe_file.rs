//! A file that two hosts use in a test, in the way that the driver would under some `home_type`.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{Advice, FlockOperation, fadvise, fcntl_lock};
use rustix::io::Errno;
use slacache::extent::Extent;
use slacache::settings::HomeType;
use slacache::store::file_system::{self, FileSystem};

pub struct ProbeFile {
    file: File,
    /// The driver's own calls, so that what cures a test also cures a job.
    file_system: &'static dyn FileSystem,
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

    /// As `Posix` its calls are plain, and as `Nfs` they take locks as ROMIO's `ad_nfs` does.
    pub fn open(path: &Path, home_type: HomeType) -> io::Result<ProbeFile> {
        Ok(ProbeFile { file: private_file().open(path)?, file_system: file_system::of(home_type) })
    }

    /// Locks it until the close. It is false if another process has the lock.
    pub fn try_lock(&self) -> io::Result<bool> {
        match fcntl_lock(&self.file, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::AGAIN | Errno::ACCESS) => Ok(false),
            outcome => Ok(outcome.map(|()| true)?),
        }
    }

    /// Up to `len` bytes from the start.
    pub fn read(&self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.file_system.revalidate(&self.file, Extent::new(0, len as u64));
        let len = self.file.read_at(&mut bytes, 0)?;
        bytes.truncate(len);
        Ok(bytes)
    }

    pub fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let run = Extent::new(offset, bytes.len() as u64);
        self.file_system.writing(&self.file, [run], || self.file.write_all_at(bytes, offset))
    }

    pub fn size(&self) -> io::Result<u64> {
        Ok(self.file_system.metadata(&self.file)?.len())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    /// Asks the client to read from the server next time. It need not obey.
    pub fn drop_cache(&self) {
        let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
    }
}
