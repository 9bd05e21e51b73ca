//! The job's cores on this host, and the binding of helper threads to them.
//!
//! A launcher binds each rank to a core, and threads inherit that. The job's cores are those that
//! any of its ranks may use, and those that a cpuset has set aside for its `mpiexec`. No other core
//! is known to be the job's, so none is taken.

use std::fmt;
use std::marker::PhantomData;
use std::sync::{LazyLock, Mutex, PoisonError};

use super::{cgroup, launcher};
use crate::signals;

/// A mask of cores, as long as the C library's `cpu_set_t`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cores(pub [u64; Cores::WORDS]);

impl Cores {
    pub const WORDS: usize = size_of::<libc::cpu_set_t>() / size_of::<u64>();

    /// Empty if the kernel will not tell. Thread 0 is the calling one.
    fn of(thread: libc::pid_t) -> Cores {
        let mut cores = Cores::default();
        // SAFETY: the mask has the stated size.
        unsafe { libc::sched_getaffinity(thread, size_of::<Cores>(), cores.0.as_mut_ptr().cast()) };
        cores
    }

    /// The calling thread's and the main thread's, which OpenMP may have bound apart.
    pub fn of_rank() -> Cores {
        Cores::of(0).union(Cores::of(std::process::id() as libc::pid_t))
    }

    /// The kernel's form of a list: `0-3,8`.
    fn parse(list: &str) -> Option<Cores> {
        let mut cores = Cores::default();
        for run in list.trim().split(',') {
            let (first, last) = run.split_once('-').unwrap_or((run, run));
            for core in first.parse::<usize>().ok()?..=last.parse().ok()? {
                *cores.0.get_mut(core / 64)? |= 1 << (core % 64);
            }
        }
        Some(cores)
    }

    /// The launcher's, if a cpuset confines it. On a whole machine, others may have a claim on them.
    fn set_aside() -> Option<Cores> {
        let online = std::fs::read_to_string("/sys/devices/system/cpu/online").ok()?;
        let cpusets = cgroup::cpusets().filter_map(|list| Cores::parse(&list));
        let cpuset = cpusets.reduce(Cores::intersection)?;
        let launcher = Cores::of(std::os::unix::process::parent_id() as libc::pid_t);
        (cpuset.count() < Cores::parse(&online)?.count()).then(|| cpuset.intersection(launcher))
    }

    fn intersection(self, other: Cores) -> Cores {
        Cores(std::array::from_fn(|word| self.0[word] & other.0[word]))
    }

    fn union(self, other: Cores) -> Cores {
        Cores(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub fn contains(&self, core: usize) -> bool {
        self.0.get(core / 64).is_some_and(|word| word >> (core % 64) & 1 == 1)
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The kernel keeps the thread within its cpuset. After a refusal it stays where it was.
    fn bind(&self, thread: libc::pid_t) {
        // SAFETY: the mask has the stated size.
        unsafe { libc::sched_setaffinity(thread, size_of::<Cores>(), self.0.as_ptr().cast()) };
    }
}

/// As `taskset -c` takes them: `0-3,8`.
impl fmt::Display for Cores {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cores: Vec<usize> = (0..Cores::WORDS * 64).filter(|&it| self.contains(it)).collect();
        let runs = cores.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        formatter.write_str(&runs.collect::<Vec<_>>().join(","))
    }
}

struct Job {
    cores: Cores,
    helpers: Vec<libc::pid_t>,
}

fn with_job<T>(work: impl FnOnce(&mut Job) -> T) -> T {
    static JOB: LazyLock<Mutex<Job>> = LazyLock::new(|| {
        let siblings = launcher::sibling_ranks().into_iter().map(Cores::of);
        let others = siblings.chain(launcher::is_mpiexec().then(Cores::set_aside).flatten());
        Mutex::new(Job { cores: others.fold(Cores::of_rank(), Cores::union), helpers: vec![] })
    });
    // A helper that starts during an `exit()` needs this lock.
    let _signals = signals::defer();
    work(&mut JOB.lock().unwrap_or_else(PoisonError::into_inner))
}

/// All that this process knows of.
pub fn of_job() -> Cores {
    with_job(|job| job.cores)
}

/// Counts the `cores` of other ranks on this host as the job's, also for helpers that are running.
pub fn add(cores: Cores) {
    with_job(|job| {
        if job.cores.union(cores) != job.cores {
            job.cores = job.cores.union(cores);
            job.helpers.iter().for_each(|&helper| job.cores.bind(helper));
        }
    });
}

/// Keeps the thread that made it on the job's cores.
pub struct Binding {
    thread: libc::pid_t,
    same_thread: PhantomData<*const ()>,
}

pub fn bind_helper() -> Binding {
    let thread = rustix::thread::gettid().as_raw_nonzero().get();
    with_job(|job| {
        job.cores.bind(thread);
        job.helpers.push(thread);
    });
    Binding { thread, same_thread: PhantomData }
}

impl Drop for Binding {
    fn drop(&mut self) {
        with_job(|job| job.helpers.retain(|&helper| helper != self.thread));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cores_are_shown_and_read_as_ranges() {
        let mut cores = Cores::default();
        (cores.0[0], cores.0[1]) = (0b1_0111 | 1 << 63, 1);
        assert_eq!((cores.to_string(), cores.count()), ("0-2,4,63-64".into(), 6));
        assert_eq!(["0-2,4,63-64\n", "", "0-99999"].map(Cores::parse), [Some(cores), None, None]);
    }
}
