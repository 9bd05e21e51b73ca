//! A scratch home directory with an SSD tier, and jobs that run on it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;
use slacache::comm::thread_network::ThreadNetwork;
use slacache::comm::threads::ThreadComm;
use slacache::comm::{Comm, Host};
use slacache::error::Result;
use slacache::extent::Extent;
use slacache::file::{Aggregation, Drains, File, Hints, Mode, Options};
use slacache::request::{Request, Strided, Tiling};
use slacache::service::Service;
use slacache::settings::Sources;
use tempfile::TempDir;

pub const K: usize = 1 << 10;
pub const M: usize = 1 << 20;

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn at(offset: usize, len: usize) -> Strided {
    Strided::contiguous(Extent::new(offset as u64, len as u64))
}

/// `count` pieces of `len` bytes, `stride` apart.
pub fn vector(offset: usize, len: usize, stride: usize, count: usize) -> Strided {
    let tiling = Arc::new(Tiling::new([(0, len as u64)], stride as i64));
    Strided::tiled(&tiling, offset as u64, 0, (len * count) as u64)
}

/// The bytes of `content` that `place` picks.
pub fn pick(content: &[u8], place: &Strided) -> Vec<u8> {
    place
        .cursor()
        .flat_map(|extent| &content[extent.offset as usize..extent.end() as usize])
        .copied()
        .collect()
}

/// Compares without printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    assert_eq!(found.len(), expected.len(), "the lengths differ");
    if found != expected {
        panic!(
            "the first wrong byte is {:?}",
            found.iter().zip(expected).position(|(a, b)| a != b)
        );
    }
}

pub struct Site {
    pub root: TempDir,
    pub ssd: Vec<PathBuf>,
}

impl Site {
    pub fn new(servers: usize) -> Site {
        let root = TempDir::new().unwrap();
        let ssd: Vec<_> =
            (0..servers).map(|server| root.path().join(format!("ssd{server}"))).collect();
        ssd.iter()
            .chain([&root.path().join("home")])
            .for_each(|directory| std::fs::create_dir(directory).unwrap());
        Site { root, ssd }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join("home").join(name)
    }

    pub fn create(&self, name: &str, seed: u64, len: usize) -> Vec<u8> {
        let content = noise(seed, len);
        std::fs::write(self.path(name), &content).unwrap();
        content
    }

    pub fn content(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn ssd_dirs(&self) -> String {
        self.ssd.iter().map(|directory| directory.to_str().unwrap()).collect::<Vec<_>>().join(",")
    }

    /// The files on one SSD server whose names end in `suffix`.
    pub fn files_on(&self, server: usize, suffix: &str) -> Vec<PathBuf> {
        let list = |directory: &Path| {
            std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path())
        };
        let areas = list(&self.ssd[server]);
        let mut files: Vec<_> = areas
            .flat_map(|area| list(&area))
            .filter(|file| file.to_str().unwrap().ends_with(suffix))
            .collect();
        files.sort();
        files
    }

    pub fn bytes_on(&self, server: usize, suffix: &str) -> usize {
        self.files_on(server, suffix)
            .iter()
            .filter_map(|file| file.metadata().ok())
            .map(|file| file.len() as usize)
            .sum()
    }

    pub fn flash_bytes(&self, suffix: &str) -> usize {
        (0..self.ssd.len()).map(|server| self.bytes_on(server, suffix)).sum()
    }

    /// A job whose home is declared slow, as a fast one would be used directly.
    pub fn job(&self, name: &str, ranks: usize) -> Job {
        let mode = Mode { read: true, write: true, create: true, exclusive: false };
        let job = Job {
            path: self.path(name),
            ranks,
            hosts: 1,
            mode,
            fill_gaps: true,
            hints: Vec::new(),
        };
        let figures = [
            ("hdd_startup", "2ms"),
            ("hdd_bandwidth", "50M"),
            ("ssd_startup", "100us"),
            ("ssd_bandwidth", "110M"),
            ("page_cache", "off"),
        ];
        let shape = [("hdd_servers", "8"), ("hdd_stripe", "64K"), ("ssd_dirs", &self.ssd_dirs())];
        figures.into_iter().chain(shape).fold(job, |job, (name, value)| job.set(name, value))
    }
}

#[derive(Clone)]
pub struct Job {
    path: PathBuf,
    ranks: usize,
    hosts: usize,
    mode: Mode,
    fill_gaps: bool,
    hints: Vec<(String, std::ffi::OsString)>,
}

/// One rank, which may open several files.
pub struct Process {
    pub comm: ThreadComm,
    service: Arc<Service>,
    pub drains: Arc<Drains>,
}

impl Process {
    /// Collective.
    pub fn open(&self, job: &Job) -> Result<Rank> {
        job.open_with(&self.comm, Some(self.service.clone()), &self.drains)
    }

    pub fn open_alone(&self, job: &Job) -> Result<Rank> {
        job.clone().hosts(1).open_with(&ThreadComm::world(1)[0], None, &self.drains)
    }

    /// Collective: an open, `work` and a close.
    pub fn with(&self, job: &Job, work: impl FnOnce(&Rank)) -> Result<()> {
        let rank = self.open(job)?;
        work(&rank);
        rank.barrier();
        rank.file.close()
    }
}

/// One rank of a running job.
pub struct Rank {
    pub file: File,
    pub number: usize,
    comm: ThreadComm,
}

impl Rank {
    pub fn barrier(&self) {
        self.comm.barrier();
    }

    /// What is read of a new file within a tick of its times does not go to flash.
    pub fn let_a_tick_pass(&self) {
        std::thread::sleep(std::time::Duration::from_millis(25));
    }

    /// Writes the bytes of `content` that belong at `place`.
    pub fn write(&self, place: Strided, content: &[u8]) {
        let mut data = pick(content, &place);
        self.file.write(Request::new(place, &mut data)).unwrap();
    }

    pub fn write_all(&self, place: Strided, content: &[u8]) {
        let mut data = pick(content, &place);
        self.file.write_all(Request::new(place, &mut data)).unwrap();
    }

    pub fn try_read(&self, place: Strided) -> Result<Vec<u8>> {
        let mut data = vec![0xee; place.len() as usize];
        let len = self.file.read(Request::new(place, &mut data))?;
        data.truncate(len as usize);
        Ok(data)
    }

    #[track_caller]
    pub fn check(&self, place: Strided, content: &[u8]) {
        assert_same(&self.try_read(place.clone()).unwrap(), &pick(content, &place));
    }

    #[track_caller]
    pub fn check_all(&self, place: Strided, content: &[u8]) {
        let (mut data, expected) = (vec![0xee; place.len() as usize], pick(content, &place));
        self.file.read_all(Request::new(place, &mut data)).unwrap();
        assert_same(&data, &expected);
    }

    /// The 8 KiB blocks of this rank's share of `len` bytes, in random order.
    pub fn scattered(&self, len: usize) -> Vec<Strided> {
        let share = len / (8 * K) / self.comm.size();
        let mut blocks: Vec<_> =
            (0..share).map(|block| at((self.number * share + block) * 8 * K, 8 * K)).collect();
        fastrand::Rng::with_seed(self.number as u64).shuffle(&mut blocks);
        blocks
    }
}

/// A job's statistics.
pub struct Stats(Value);

impl Stats {
    pub fn text(&self, name: &str) -> &str {
        self.0[name].as_str().unwrap()
    }

    pub fn get(&self, name: &str) -> usize {
        self.0[name].as_u64().unwrap() as usize
    }
}

impl Job {
    pub fn set(mut self, name: &str, value: &str) -> Job {
        let key = format!("slacache_{name}");
        self.hints.retain(|(other, _)| *other != key);
        self.hints.push((key, value.into()));
        self
    }

    pub fn hosts(self, hosts: usize) -> Job {
        Job { hosts, ..self }
    }

    pub fn keep_gaps(self) -> Job {
        Job { fill_gaps: false, ..self }
    }

    pub fn read_only(self) -> Job {
        Job { mode: Mode { read: true, ..Mode::default() }, ..self }
    }

    #[track_caller]
    pub fn run(&self, work: impl Fn(&Rank) + Sync) -> Stats {
        self.try_run(work).unwrap()
    }

    pub fn open(&self, comm: &ThreadComm) -> Result<Rank> {
        self.open_with(comm, None, &Arc::default())
    }

    fn open_with(
        &self,
        comm: &ThreadComm,
        service: Option<Arc<Service>>,
        drains: &Arc<Drains>,
    ) -> Result<Rank> {
        let (aggregators, automatic) = ((0..self.hosts).collect(), Aggregation::Automatic);
        let options = Options {
            path: self.path.clone(),
            mode: self.mode,
            sources: Sources { hints: self.hints.clone(), variables: Vec::new() },
            hints: Hints {
                collective_buffer: M as u64,
                aggregators,
                read: automatic,
                write: automatic,
                fill_gaps: self.fill_gaps,
                deferred_open: false,
            },
            host: Host((comm.rank() % self.hosts) as u64),
            service,
            drains: drains.clone(),
        };
        let file = File::open(Box::new(comm.clone()), options)?;
        Ok(Rank { file, number: comm.rank(), comm: comm.clone() })
    }

    /// Has each rank do `work` as a process of its own, which then waits for its drains.
    pub fn in_processes<T: Send>(&self, work: impl Fn(&Process) -> T + Sync) -> Vec<T> {
        let rank = |(comm, network): (ThreadComm, ThreadNetwork)| {
            let (service, drains) = (Service::new(Box::new(network)), Arc::default());
            let process = Process { comm, service, drains };
            let outcome = work(&process);
            process.drains.finish(&|| {});
            outcome
        };
        std::thread::scope(|scope| {
            let start = |comm| {
                scope.spawn(|| {
                    let outcome =
                        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| rank(comm)));
                    // The other ranks would wait for this one for ever.
                    outcome.unwrap_or_else(|panic| {
                        if self.ranks > 1 { abort(panic) } else { std::panic::resume_unwind(panic) }
                    })
                })
            };
            let ends =
                ThreadComm::world(self.ranks).into_iter().zip(ThreadNetwork::connect(self.ranks));
            let threads: Vec<_> = ends.map(start).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        })
    }

    /// Fails if the open or the close does.
    pub fn try_run(&self, work: impl Fn(&Rank) + Sync) -> Result<Stats> {
        let stats = tempfile::NamedTempFile::new().unwrap();
        let job = self.clone().set("stats", stats.path().to_str().unwrap());
        job.in_processes(|process| process.with(&job, &work))
            .into_iter()
            .collect::<Result<()>>()?;
        Ok(Stats(serde_json::from_slice(&std::fs::read(stats).unwrap()).unwrap()))
    }
}

fn abort(panic: Box<dyn std::any::Any + Send>) -> ! {
    // Straight to standard error: the test harness's captured output dies with the process.
    let message = format!(
        "a rank failed: {:?}\n{}\n",
        panic.downcast_ref::<String>(),
        std::backtrace::Backtrace::force_capture()
    );
    let _ = std::io::Write::write_all(&mut std::io::stderr(), message.as_bytes());
    std::process::abort()
}

/// Flips one bit in the middle of a file.
pub fn damage(path: &Path) {
    let mut bytes = std::fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(path, bytes).unwrap();
}

/// Waits for background work. The limit only keeps a failure from hanging the test.
#[track_caller]
pub fn wait_until(done: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    while !done() {
        assert!(start.elapsed().as_secs() < 120, "it never happened");
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}
