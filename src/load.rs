//! Tells whether optional work would take a processor from the program.

use std::sync::LazyLock;

/// The number of threads that are running or ready to, from a line of `/proc/loadavg`.
fn runnable(line: &str) -> Option<i64> {
    line.split(' ').nth(3)?.split_once('/')?.0.parse().ok()
}

/// Whether no thread is waiting for a processor just now. In doubt, none is.
pub fn has_spare_processor() -> bool {
    // SAFETY: a plain query.
    static PROCESSORS: LazyLock<i64> =
        LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) });
    let line = std::fs::read_to_string("/proc/loadavg").unwrap_or_default();
    runnable(&line).is_none_or(|threads| threads <= *PROCESSORS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_is_the_present_one_and_not_an_average() {
        assert_eq!(runnable("9.20 0.18 0.12 3/80 11206\n"), Some(3));
        assert!(runnable(&std::fs::read_to_string("/proc/loadavg").unwrap()) >= Some(1));
    }
}
