//! Locks that succeed, and that only their own host sees.

use std::fs;

use slacache_suites::{Clients, Job, host_name};
use slacache_testbed::Quirks;

use super::{On, assert_unharmed, assert_written, drain, lazy, scripted};

const LOCAL_LOCKS: Quirks = Quirks { local_locks: true, ..Quirks::NONE };
const PIECE: usize = 8192;

fn on_shared_flash<'a>(clients: &Clients, job: Job<'a>) -> Job<'a> {
    job.setting("ssd_dirs", clients.shared_flash())
}

/// The offsets of the pieces that `rank` writes, far apart and in no order.
fn offsets(rank: usize) -> impl Iterator<Item = usize> {
    (0..128).map(move |index| (index * 37 % 128 * 4 + 2 * rank) * PIECE)
}

fn scatter(rank: usize) -> String {
    offsets(rank).map(|offset| format!("{rank} write {offset} {PIECE} {};", rank + 1)).collect()
}

#[test]
fn two_hosts_that_open_one_file_by_themselves_lose_nothing_on_shared_flash() {
    // One after the other while both have the file open, and both at once.
    for between in ["barrier;", ""] {
        let Some(clients) = Clients::start(LOCAL_LOCKS) else { return };
        let steps = format!(
            "alone; 0 open; barrier; {} {between} 1 open; {} barrier; close",
            scatter(0),
            scatter(1)
        );
        let job = scripted(&clients, On::Both, &steps).every_stage().setting("memory", "64K");
        assert_unharmed(&on_shared_flash(&clients, job).record_stats().run());
        for rank in 0..2 {
            offsets(rank).for_each(|offset| assert_written(&clients, offset, PIECE, rank + 1));
        }
        let users = clients.scratch.stats().iter().filter(|it| it.flash_written > 0).count();
        assert_eq!(users, 1, "the entry has one owner");
    }
}

#[test]
fn another_host_evicts_nothing_that_a_running_job_has_on_shared_flash() {
    let Some(clients) = Clients::start(LOCAL_LOCKS) else { return };
    let tool = slacache_suites::installation::installed("bin/slacache");
    let evict = format!("1 run {} evict", tool.display());
    let steps = format!("alone; 0 open; {} barrier; {evict}; barrier; 0 close", scatter(0));
    let job = scripted(&clients, On::Both, &steps).every_stage().setting("memory", "64K");
    assert_unharmed(&on_shared_flash(&clients, job).run());
    offsets(0).for_each(|offset| assert_written(&clients, offset, PIECE, 1));
}

fn leave_undrained(clients: &Clients, ending: &str) {
    let steps = format!("open; write 0 100000 1; sync; {ending}");
    let outcome = on_shared_flash(clients, lazy(scripted(clients, On::Host(0), &steps))).run();
    assert_eq!(outcome.status.success(), ending != KILL, "{outcome}");
    assert!(fs::read(clients.path("data")).unwrap().is_empty(), "the data is on flash");
}

const KILL: &str = "die 0; pause 5000000";
const READ: &str = "open-to-read; read 0 100000 1; close";

#[test]
fn data_of_a_closed_file_is_read_from_any_host() {
    let Some(clients) = Clients::start(LOCAL_LOCKS) else { return };
    leave_undrained(&clients, "close");
    assert_unharmed(&scripted(&clients, On::Host(1), READ).run());
}

#[test]
fn data_of_a_killed_job_is_recovered_from_any_host_if_locks_are_shared() {
    let Some(clients) = Clients::start(Quirks::NONE) else { return };
    leave_undrained(&clients, KILL);
    assert_unharmed(&scripted(&clients, On::Host(1), READ).run());
}

#[test]
fn data_of_a_job_that_may_be_running_waits_for_its_host_or_for_the_user() {
    for (host, flags) in [(0, &[][..]), (1, &["--force"])] {
        let Some(clients) = Clients::start(LOCAL_LOCKS) else { return };
        leave_undrained(&clients, KILL);
        let refused = scripted(&clients, On::Host(1), READ).run();
        refused.assert_no_errors().assert_message(1, &[&host_name(0), "slacache drain"]);
        assert!(!drain(&clients, 1, &[]).status.success());
        drain(&clients, host, flags).assert_success();
        assert_written(&clients, 0, 100_000, 1);
        assert_unharmed(&scripted(&clients, On::Host(1), READ).run());
    }
}

#[test]
fn job_whose_hosts_see_no_locks_of_each_other_drains_at_the_close() {
    for drain in ["lazy", "background"] {
        let Some(clients) = Clients::start(LOCAL_LOCKS) else { return };
        let steps = "open; share 0 3000000 1; close; barrier; 0 run cp shared/data copy";
        let outcome =
            scripted(&clients, On::Both, steps).every_stage().setting("drain", drain).run();
        assert_unharmed(&outcome).assert_one_warning(&["locks", "drain=sync"]);
        assert_written(&clients, 0, 3_000_000, 1);
        assert!(
            fs::read(clients.scratch.path("copy")).unwrap()
                == fs::read(clients.path("data")).unwrap()
        );
    }
}
