//! What the fuzz targets share: a directory in memory, and real files of the driver's in it.

use std::fs;
use std::path::{Path, PathBuf};

use slacache::comm::Host;
use slacache::comm::threads::ThreadComm;
use slacache::extent::Extent;
use slacache::file::{Aggregation, File, Hints, Mode, Options};
use slacache::request::{Request, Strided};
use slacache::settings::{Settings, Sources};
use tempfile::TempDir;

pub struct Site(TempDir);

impl Default for Site {
    fn default() -> Site {
        let site = Site(TempDir::with_prefix_in("fuzz-", "/dev/shm").unwrap());
        fs::create_dir(site.path("flash")).unwrap();
        site
    }
}

impl Site {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> PathBuf {
        fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }

    fn sources(&self, settings: &[(&str, &Path)]) -> Sources {
        let flash = self.path("flash");
        let hints = settings.iter().copied().chain([("ssd_dirs", &*flash)]);
        let hints = hints.map(|(name, value)| (format!("slacache_{name}"), value.into())).collect();
        Sources { hints, variables: Vec::new() }
    }

    pub fn settings(&self) -> Settings {
        self.sources(&[]).resolve().unwrap().0
    }

    /// Writes ten bytes to the file `home` through the driver.
    pub fn write(&self, settings: &[(&str, &Path)]) {
        let (read, write) = (Aggregation::Never, Aggregation::Never);
        let aggregators = vec![0];
        let options = Options {
            path: self.path("home"),
            mode: Mode { read: true, write: true, create: true, exclusive: false },
            sources: self.sources(settings),
            hints: Hints {
                collective_buffer: 0,
                aggregators,
                read,
                write,
                fill_gaps: true,
                deferred_open: false,
            },
            host: Host(0),
            service: None,
            drains: Default::default(),
        };
        let file = File::open(Box::new(ThreadComm::world(1).remove(0)), options).unwrap();
        let place = Strided::contiguous(Extent::new(0, 10));
        file.write(Request::new(place, &mut { *b"abcdefghij" })).unwrap();
        file.close().unwrap();
    }

    pub fn with_undrained_data() -> Site {
        let site = Site::default();
        site.write(&[("drain", "lazy".as_ref()), ("admit", "all".as_ref())]);
        site
    }

    /// The file in the SSD tier or beside `home` whose name holds `part`.
    pub fn find(&self, directory: &str, part: &str) -> PathBuf {
        let list = |path: PathBuf| fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
        let directory = self.path(directory);
        let inside = list(directory.clone()).filter(|path| path.is_dir()).flat_map(list);
        let mut all = list(directory).chain(inside);
        all.find(|path| path.file_name().unwrap().to_str().unwrap().contains(part)).unwrap()
    }
}
