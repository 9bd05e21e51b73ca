//! Timed reads and writes on a file of our own, around the page cache. Times are in seconds.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{Advice, OFlags, fadvise, fcntl_setfl};
use slacache::error::{Context, Result};

/// The smallest read that direct I/O allows everywhere, and the alignment that it needs.
pub const SMALL: u64 = 4096;
const LARGE: u64 = 8 << 20;
const WRITING: Duration = Duration::from_secs(1);
const READING: Duration = Duration::from_millis(400);

fn aligned(storage: &mut Vec<u8>, len: u64) -> &mut [u8] {
    storage.resize((len + SMALL) as usize, 0);
    let start = storage.as_ptr().align_offset(SMALL as usize);
    &mut storage[start..start + len as usize]
}

fn percentile(times: &mut [f64], percent: usize) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() * percent / 100]
}

fn median(mut times: Vec<f64>) -> f64 {
    percentile(&mut times, 50)
}

pub struct Probe {
    file: File,
    directory: PathBuf,
    size: u64,
    /// Whether the file system does direct I/O. If not, cached pages are dropped before a read.
    direct: bool,
    /// Of all servers together.
    pub bandwidth: f64,
}

impl Probe {
    /// Writes up to `most` bytes. The file has no name, so nothing can be left behind.
    pub fn fill(directory: &Path, most: u64, progress: impl Fn(u64)) -> Result<Probe> {
        let file = tempfile::tempfile_in(directory).context("create a file in", directory)?;
        let direct = fcntl_setfl(&file, OFlags::DIRECT).is_ok();
        let mut storage = Vec::new();
        let chunk = aligned(&mut storage, LARGE);
        // A file system that compresses must not get off lightly.
        fastrand::fill(chunk);
        let (start, mut size) = (Instant::now(), 0);
        while size == 0 || size + LARGE <= most && start.elapsed() < WRITING {
            file.write_all_at(chunk, size).context("write in", directory)?;
            size += LARGE;
            progress(size);
        }
        file.sync_all().context("sync in", directory)?;
        let bandwidth = size as f64 / start.elapsed().as_secs_f64();
        Ok(Probe { file, directory: directory.into(), size, direct, bandwidth })
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<f64> {
        if !self.direct {
            let _ = fadvise(
                &self.file,
                offset,
                (buffer.len() as u64).try_into().ok(),
                Advice::DontNeed,
            );
        }
        let start = Instant::now();
        self.file.read_exact_at(buffer, offset).context("read in", &self.directory)?;
        Ok(start.elapsed().as_secs_f64())
    }

    fn random_reads(&self) -> Result<Vec<f64>> {
        let (start, mut storage, mut times) = (Instant::now(), Vec::new(), Vec::new());
        let buffer = aligned(&mut storage, SMALL);
        while times.is_empty() || start.elapsed() < READING {
            times.push(self.read(buffer, fastrand::u64(..self.size / SMALL) * SMALL)?);
        }
        Ok(times)
    }

    /// What one small random read takes: the median, and the 80th percentile.
    pub fn lone_read(&self) -> Result<[f64; 2]> {
        self.random_reads().map(|mut times| [50, 80].map(|percent| percentile(&mut times, percent)))
    }

    /// The size from which reads at a new place level off: the first that gets nearly all of the
    /// best throughput seen.
    pub fn levelling_off(&self) -> Result<u64> {
        let (mut storage, mut rates) = (Vec::new(), Vec::new());
        for len in (18..=25).map(|shift| 1 << shift).filter(|&len| 2 * len <= self.size) {
            let buffer = aligned(&mut storage, len);
            // Backwards, so that none continues the one before.
            let offsets = (0..self.size / len).rev().cycle().take(5).map(|index| index * len);
            let times = offsets.map(|offset| self.read(buffer, offset)).collect::<Result<_>>()?;
            rates.push((len, len as f64 / median(times)));
        }
        let best = rates.iter().map(|&(_, rate)| rate).fold(0.0, f64::max);
        Ok(rates.iter().find(|&&(_, rate)| rate >= 0.9 * best).map_or(self.size, |&(len, _)| len))
    }

    /// The time between the ends of small random reads, with `readers` at once.
    pub fn crowded_read(&self, readers: u64) -> Result<f64> {
        let start = Instant::now();
        let reads: Result<usize> = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..readers).map(|_| scope.spawn(|| self.random_reads())).collect();
            threads
                .into_iter()
                .map(|thread| Ok(thread.join().expect("reading does not panic")?.len()))
                .sum()
        });
        Ok(start.elapsed().as_secs_f64() / reads? as f64)
    }

    /// What a read of `len` bytes takes when it follows the one before.
    pub fn sequential_read(&self, len: u64) -> Result<f64> {
        let (len, mut storage) = (len.min(self.size), Vec::new());
        let buffer = aligned(&mut storage, len);
        let offsets = (0..self.size / len).take(41).map(|index| index * len);
        offsets.map(|offset| self.read(buffer, offset)).collect::<Result<_>>().map(median)
    }
}
