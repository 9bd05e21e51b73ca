//! The hosts' clocks against each other, and against the times that a file server gives to files.
//!
//! A reading is compared with an interval that must contain it. So a slow network or a busy host
//! can hide a small difference, and cannot invent one.

use std::fs::File;
use std::ops::RangeInclusive;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use slacache::error::{Context, Result};

use crate::doctor::findings::{Findings, Verdict};
use crate::doctor::relay::Relay;
use crate::doctor::storage::try_writing;

/// Times are nanoseconds since 1970.
const SECOND: i64 = 1_000_000_000;
/// Clocks that a time service keeps are far closer than this.
const NOTICEABLE: i64 = 2 * SECOND;
/// What docs/guarantees.md assumes of the file server's clock, and of the tick of its times.
const MOST_BEHIND: i64 = 10 * SECOND;
const LONGEST_TICK: Duration = Duration::from_millis(20);
/// Three times in a row are whole seconds, or all the same, only if the file system makes them so.
const WRITES: usize = 3;

fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as i64)
}

/// How far `reading` is ahead of `interval`. It is negative if it is behind.
fn lead(reading: i64, interval: &RangeInclusive<i64>) -> i64 {
    reading - reading.min(*interval.end()).max(*interval.start())
}

fn show_lead(lead: i64) -> String {
    let seconds = (lead.abs() + SECOND / 2) / SECOND;
    format!("{seconds} s {}", if lead < 0 { "behind" } else { "ahead of" })
}

/// Collective. Rank 0 gets each node's lead over its own clock.
pub fn compare_hosts(relay: &mut Relay, is_leader: bool) -> Result<Vec<i64>> {
    // The first barrier waits for late ranks, which would make the interval long.
    relay.barrier()?;
    let start = now();
    relay.barrier()?;
    let readings = relay.gather(is_leader.then(now))?;
    let interval = start..=now();
    Ok(readings.into_iter().map(|reading| lead(reading, &interval)).collect())
}

pub fn judge_hosts(findings: &mut Findings, names: &[String], leads: &[i64]) {
    let mut odd = names.iter().zip(leads).filter(|(_, lead)| lead.abs() >= NOTICEABLE).peekable();
    if odd.peek().is_none() && names.len() > 1 {
        findings.ok("clocks", format!("the hosts' clocks agree within {} s", NOTICEABLE / SECOND));
    }
    findings.fold(odd.map(|(name, &lead)| {
        let mut own = Findings::default();
        let (lead, first) = (show_lead(lead), &names[0]);
        own.warn("clocks", format!("the clock is {lead} that of {first}; check the time service"));
        (&**name, own)
    }));
}

/// A write, by the host's clock, and the change time that it gave the file.
struct Write {
    during: RangeInclusive<i64>,
    changed: i64,
}

fn timed_write(file: &File) -> std::io::Result<Write> {
    std::thread::sleep(LONGEST_TICK + LONGEST_TICK / 4);
    let start = now();
    file.write_all_at(&[1], 0).and_then(|()| file.sync_all())?;
    let metadata = file.metadata()?;
    let changed = metadata.ctime().saturating_mul(SECOND).saturating_add(metadata.ctime_nsec());
    Ok(Write { during: start..=now(), changed })
}

fn judge_file_times(findings: &mut Findings, shown: &Path, writes: &[Write], if_behind: Verdict) {
    let (place, before) = (format!("file times in {}", shown.display()), findings.0.len());
    let are_whole = writes.iter().all(|write| write.changed % SECOND == 0);
    let tick = if are_whole { SECOND } else { LONGEST_TICK.as_nanos() as i64 };
    // A file's time is rounded down to a tick.
    let lead_of = |it: &Write| lead(it.changed, &(it.during.start() - tick..=*it.during.end()));
    let lead = writes.iter().map(lead_of).min_by_key(|lead| lead.abs()).unwrap_or(0);
    let differ = format!("{place} are {} the host's clock", show_lead(lead));
    if lead <= -MOST_BEHIND {
        let text = format!(
            "{differ}, so another program's write can go unnoticed; have the clocks of the file \
             server and the hosts set"
        );
        findings.add(if_behind, "clocks", text);
    } else if lead.abs() >= NOTICEABLE {
        findings.warn("clocks", format!("{differ}; check the time service"));
    }
    if are_whole {
        findings
            .ok("clocks", format!("{place} are whole seconds, which costs only some cached data"));
    } else if writes.windows(2).any(|pair| pair[0].changed == pair[1].changed) {
        let text = format!(
            "{place} stood still for over {LONGEST_TICK:?} of writes, so another program's write \
             can go unnoticed; run `slacache evict` after changing a file by other means"
        );
        findings.warn("clocks", text);
    } else if findings.0.len() == before {
        let text = format!("{place} follow the host's clock, in ticks of at most {LONGEST_TICK:?}");
        findings.ok("clocks", text);
    }
}

/// Tests `directory`, which the findings call `shown`.
pub fn check_file_times(
    findings: &mut Findings,
    directory: &Path,
    shown: &Path,
    if_behind: Verdict,
) {
    let writes = try_writing(directory).and_then(|file| {
        let writes: std::io::Result<Vec<_>> = (0..WRITES).map(|_| timed_write(&file)).collect();
        writes.context("write in", directory)
    });
    match writes {
        Ok(writes) => judge_file_times(findings, shown, &writes, if_behind),
        Err(error) => findings.warn("clocks", format!("file times were not tested: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of writes that are 30 ms apart, and that the server dates with `date`.
    fn judged(date: impl Fn(i64) -> i64) -> Findings {
        let write = |number: i64| {
            let start = 1000 * SECOND + 900_000_001 + number * 30_000_000;
            Write { during: start..=start + 1000, changed: date(start) }
        };
        let mut findings = Findings::default();
        judge_file_times(&mut findings, Path::new("/h"), &[0, 1, 2].map(write), Verdict::Problem);
        assert_eq!(findings.0.len(), 1, "{findings:?}");
        findings
    }

    #[test]
    fn server_is_a_problem_only_from_ten_seconds_behind() {
        judged(|time| time - 4_000_000).assert_has("Ok", &["follow the host's clock"]);
        judged(|time| time - 9 * SECOND).assert_has("Warning", &["9 s behind"]);
        judged(|time| time - 11 * SECOND).assert_has("Problem", &["11 s behind"]);
        judged(|time| time + 60 * SECOND).assert_has("Warning", &["60 s ahead"]);
    }

    #[test]
    fn whole_seconds_are_fine_and_other_long_ticks_are_not() {
        judged(|time| time / SECOND * SECOND).assert_has("Ok", &["whole seconds"]);
        judged(|time| time / 100_000_000 * 100_000_000).assert_has("Warning", &["stood still"]);
    }

    #[test]
    fn hosts_whose_clocks_differ_are_named() {
        let names = ["a", "b", "c", "d"].map(String::from);
        let mut findings = Findings::default();
        judge_hosts(&mut findings, &names, &[0, -5 * SECOND, SECOND, 1000 - 5 * SECOND]);
        findings.assert_has("Warning clocks the clock is 5 s behind that of a", &["[b,d]"]);
        assert_eq!(findings.0.len(), 1);
    }
}
