//! Tells whether optional work would take a processor from the program.

use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use crate::clock::Moment;
use crate::limits::cores::{self, Cores};

/// Idle time is counted in ticks of 10 ms. Two readings tell of the present if they lie so far apart.
const READINGS_APART: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

/// The number of threads that are running or ready to, from a line of `/proc/loadavg`.
fn runnable(line: &str) -> Option<usize> {
    line.split(' ').nth(3)?.split_once('/')?.0.parse().ok()
}

/// The time that `cores` have been idle or waiting for I/O, from the text of `/proc/stat`.
fn idle_ticks(stat: &str, cores: &Cores) -> u64 {
    let of_core = |line: &str| {
        let mut fields = line.strip_prefix("cpu")?.split(' ');
        let is_ours = cores.contains(fields.next()?.parse().ok()?);
        is_ours.then(|| fields.skip(3).take(2).filter_map(|it| it.parse::<u64>().ok()).sum::<u64>())
    };
    stat.lines().filter_map(of_core).sum()
}

/// Whether any of `cores` has lately had nothing to do. In doubt, one has.
fn were_idle(cores: &Cores) -> bool {
    static LAST: Mutex<(Moment, u64, bool)> = Mutex::new((Moment(0), 0, true));
    let Ok(mut last) = LAST.try_lock() else { return true };
    let (age, before) = (last.0.elapsed(), last.1);
    if age >= READINGS_APART.0
        && let Ok(stat) = std::fs::read_to_string("/proc/stat")
    {
        let ticks = idle_ticks(&stat, cores);
        *last = (Moment::now(), ticks, ticks != before || age > READINGS_APART.1);
    }
    last.2
}

/// Whether no thread is waiting for one of the job's processors just now. In doubt, none is.
pub fn has_spare_processor() -> bool {
    // SAFETY: a plain query.
    static PROCESSORS: LazyLock<usize> =
        LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) } as usize);
    let line = std::fs::read_to_string("/proc/loadavg").unwrap_or_default();
    let (threads, cores) = (runnable(&line).unwrap_or(0), cores::of_job());
    // The count is the whole machine's, so on a shared one it may be of other jobs' threads.
    threads <= cores.count() || threads <= *PROCESSORS && were_idle(&cores)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_is_the_present_one_and_not_an_average() {
        assert_eq!(runnable("9.20 0.18 0.12 3/80 11206\n"), Some(3));
        assert!(runnable(&std::fs::read_to_string("/proc/loadavg").unwrap()) >= Some(1));
    }

    #[test]
    fn only_the_jobs_cores_count_as_idle() {
        let stat =
            "cpu  9 9 9 9000 900 9\ncpu0 1 1 1 7000 700 1\ncpu1 2 2 2 30 4 2\nintr 5 5 5 5 5";
        let mut second = Cores::default();
        second.0[0] = 0b10;
        assert_eq!(idle_ticks(stat, &second), 34);
    }
}
