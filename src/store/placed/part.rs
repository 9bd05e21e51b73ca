//! One part of a placed file: a header that says whose it is, and then its stripes.
//!
//! Anyone can write a description, so only the header entitles anything to use or remove a part.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytemuck::{Pod, Zeroable};
use xxhash_rust::xxh3::xxh3_64;

use super::Description;
use crate::error::{Context, Error, Result};
use crate::extent::Extent;
use crate::logging;
use crate::span::{Piece, reach, runs};
use crate::store::area;
use crate::store::file_system::{self, FileSystem};
use crate::store::{Stamp, descriptor, vectored};

/// Where the stripes start.
const DATA: u64 = 4096;
const MAGIC: [u8; 16] = *b"slacache part 1\n";

/// Lengths that the stripes have had, by which a part that was cut short is known.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Marks {
    synced: u64,
    closed: u64,
}

/// The home file's path at creation follows it, as far as there is room.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Header {
    magic: [u8; 16],
    id: [u8; 32],
    index: u64,
    /// A checksum of the stripe table.
    table: u64,
    /// Of the description. `born` is zero where unknown.
    inode: u64,
    born: i64,
    marks: Marks,
}

const MARKS: u64 = std::mem::offset_of!(Header, marks) as u64;

impl Header {
    /// One for each part of the file that `description`, stored in `home`, describes.
    pub fn of_each(description: &Description, home: Stamp) -> impl Iterator<Item = Header> {
        let (servers, regions) = (description.table.servers(), description.table.regions());
        let mut numbers = vec![servers.disks as u64, servers.flash as u64];
        numbers.extend(regions.iter().flat_map(|r| [r.start, r.stripes.disk, r.stripes.flash]));
        let first = Header {
            magic: MAGIC,
            id: description.id.as_bytes().try_into().expect("an id has 32 digits"),
            table: xxh3_64(bytemuck::cast_slice(&numbers)),
            inode: home.inode,
            born: home.born.unwrap_or(0),
            ..Header::zeroed()
        };
        (0..servers.count() as u64).map(move |index| Header { index, ..first })
    }

    pub fn id(&self) -> String {
        String::from_utf8_lossy(&self.id).into()
    }

    pub fn stands_for_same_file(&self, other: &Header) -> bool {
        self.inode == other.inode && (self.born == other.born || self.born == 0 || other.born == 0)
    }

    pub fn stands_for(&self, home: Stamp) -> bool {
        let home = Header { inode: home.inode, born: home.born.unwrap_or(0), ..*self };
        self.stands_for_same_file(&home)
    }
}

pub(super) struct Part {
    pub path: PathBuf,
    pub file: File,
    file_system: &'static dyn FileSystem,
    /// Whether this process has changed it since its last sync.
    unsynced: AtomicBool,
    /// Until its first sync it may hold an earlier open's writes, as an ordinary file may.
    inherited: AtomicBool,
}

impl Part {
    /// Makes an empty part that survives the loss of power.
    pub fn create(path: &Path, header: Header, home: &Path) -> Result<()> {
        let mut block = [bytemuck::bytes_of(&header), home.as_os_str().as_bytes()].concat();
        block.resize(DATA as usize, 0);
        let file = area::private_file().create_new(true).open(path).context("create", path)?;
        file.write_all_at(&block, 0).and_then(|()| file.sync_all()).context("write", path)?;
        path.parent().map_or(Ok(()), area::sync_directory)
    }

    /// Opens a regular file that belongs to `owner`.
    pub fn open(path: PathBuf, write: bool, owner: u32) -> Result<Part> {
        let (mut options, file_system) = (File::options(), file_system::holding(&path));
        file_system.revalidate_name(&path);
        // A pipe in the part's place must not block the open.
        options.read(true).write(write).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let file = options.open(&path).context("open its part", &path)?;
        let metadata = file.metadata().context("examine", &path)?;
        if !metadata.is_file() || metadata.uid() != owner {
            return Err(Error::about(&path, format!("not a regular file of user {owner}")));
        }
        Ok(Part {
            path,
            file,
            file_system,
            unsynced: AtomicBool::new(false),
            inherited: AtomicBool::new(true),
        })
    }

    /// The header, and where the home file was made.
    pub fn header(&self) -> Result<(Header, PathBuf)> {
        let mut block = [0; DATA as usize];
        match self.file.read_exact_at(&mut block, 0) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => block.fill(0),
            outcome => outcome.context("read", &self.path)?,
        }
        let (header, rest) = block.split_at(size_of::<Header>());
        let header: Header = bytemuck::pod_read_unaligned(header);
        if header.magic != MAGIC {
            return Err(Error::about(&self.path, "damaged, or not a part of a placed file"));
        }
        let home = rest.split(|&byte| byte == 0).next().unwrap_or_default();
        Ok((header, OsStr::from_bytes(home).into()))
    }

    /// The header, if it is `expected` but for the file that it stands for.
    pub fn check_header(&self, expected: &Header) -> Result<Header> {
        let (found, _) = self.header()?;
        if (found.id, found.index) != (expected.id, expected.index) {
            Err(Error::about(&self.path, "holds another part than its name says"))
        } else if found.table != expected.table {
            Err(Error::about(&self.path, "was written with other stripes than the description has"))
        } else {
            Ok(found)
        }
    }

    pub fn check_length(&self, header: &Header) -> Result<()> {
        let (Marks { synced, closed }, len) = (header.marks, self.len()?);
        let cut = |was: u64, when| {
            Error::about(&self.path, format!("{} bytes shorter than at its last {when}", was - len))
        };
        if len < synced {
            return Err(cut(synced, "sync"));
        }
        if len < closed {
            // What was never synced may be lost to a power failure, which must not cost the rest.
            logging::warn_once(format!("{}; those read as zeros", cut(closed, "close")));
        }
        Ok(())
    }

    /// The length of its stripes.
    pub fn len(&self) -> Result<u64> {
        let metadata = self.file_system.metadata(&self.file).context("examine", &self.path)?;
        Ok(metadata.len().saturating_sub(DATA))
    }

    /// `piece`, at `offset` in a part's stripes, in the form that `read` and `write` take.
    pub fn holding(offset: u64, piece: Piece<'_>) -> Piece<'_> {
        Piece { offset: DATA + offset, ..piece }
    }

    /// Fills `pieces`, with zeros past the end. Returns how far into the stripes it found bytes.
    pub fn read(&self, pieces: &[Piece<'_>]) -> Result<u64> {
        runs(pieces).try_fold(0, |furthest, run| {
            self.file_system.revalidate(&self.file, reach(run));
            let len = vectored::read_or_zero(&self.file, run).context("read", &self.path)?;
            Ok(if len > 0 { furthest.max(reach(run).offset + len - DATA) } else { furthest })
        })
    }

    fn change(&self, action: &str, change: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        let outcome = change(&self.file);
        self.unsynced.store(true, SeqCst);
        outcome.context(action, &self.path)
    }

    /// Also returns the bytes written, in the order given.
    pub fn write(&self, pieces: &[Piece<'_>]) -> (u64, Result<()>) {
        let mut done = 0;
        let outcome = self.change("write", |file| {
            let write = |run| {
                let (len, outcome) = vectored::write_counting(file, run);
                done += len;
                outcome
            };
            self.file_system
                .writing(file, runs(pieces).map(reach), || runs(pieces).try_for_each(write))
        });
        (done, outcome)
    }

    pub fn resize(&self, len: u64) -> Result<()> {
        let shrinks = len < self.len()?;
        self.change("resize", |file| {
            if shrinks {
                // First, or a crash would leave a part that looks cut short.
                file.write_all_at(bytemuck::bytes_of(&Marks::zeroed()), MARKS)?;
                file.sync_data()?;
            }
            file.set_len(DATA + len)
        })
    }

    pub fn preallocate(&self, len: u64) -> Result<()> {
        // Where it has to write zeros, they start at the end of the part and must reach the server.
        self.len()?;
        self.change("preallocate", |file| {
            self.file_system.writing(file, [], || descriptor::allocate(file, DATA + len))
        })
    }

    pub fn is_unsynced(&self) -> bool {
        self.unsynced.load(SeqCst)
    }

    pub fn sync(&self) -> Result<()> {
        if !(self.unsynced.swap(false, SeqCst) | self.inherited.swap(false, SeqCst)) {
            return Ok(());
        }
        let len = self.len()?;
        self.file.sync_all().context("sync", &self.path)?;
        self.mark(MARKS, &[len, len]);
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        self.mark(MARKS + std::mem::offset_of!(Marks, closed) as u64, &[self.len()?]);
        descriptor::flush(&self.file).context("close", &self.path)
    }

    /// An older mark is still a true one, so a failure here is none of the program's concern.
    fn mark(&self, offset: u64, lens: &[u64]) {
        let write = || self.file.write_all_at(bytemuck::cast_slice(lens), offset);
        let place = Extent::new(offset, size_of_val(lens) as u64);
        let _ = self.file_system.writing(&self.file, [place], write);
    }
}
