//! Calls that move less than was asked, are interrupted, or fail once.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use slacache::comm::threads::ThreadComm;

use crate::calls::{Call, Perform, refuse, with_storage};
use crate::site::*;

#[test]
fn short_and_interrupted_calls_are_carried_on_and_cost_no_tier() {
    let (site, content, calls) = (Site::new(2), noise(1, M), Arc::new(AtomicUsize::new(0)));
    let count = calls.clone();
    let faulty = move |call: Call, _: &Path, perform: Perform<'_>| match count.fetch_add(1, SeqCst)
    {
        number if number % 3 == 0 && call != Call::Change => refuse(libc::EINTR),
        number => perform(1 + number * 7919 % 5000),
    };
    with_storage(site.root.path(), Arc::new(faulty), || {
        let job = site.job("f", 2).set("admit", "all").set("memory", "64K");
        let write = |rank: &Rank| {
            rank.write_all(vector(rank.number * K, K, 2 * K, M / 2 / K), &content);
            rank.file.sync().unwrap();
        };
        let read = |rank: &Rank| {
            rank.scattered(M).into_iter().for_each(|place| rank.check(place, &content));
        };
        assert_eq!(job.clone().set("drain", "lazy").run(write).get("home_written"), 0);
        // This open drains the file, and what it drains stays on flash.
        assert_eq!(job.clone().read_only().run(read).get("flash_read"), M);
        assert_same(&site.content("f"), &content);
        // Another program's write, though of the same bytes, has the next job make new copies.
        std::fs::write(site.path("f"), &content).unwrap();
        let kept = job.clone().read_only().run(read).get("flash_written");
        assert!(kept > 0 && job.read_only().run(read).get("flash_read") >= kept.min(M));
    });
    assert!(calls.load(SeqCst) > 1000);
    assert_same(&site.content("f"), &content);
}

/// Fails the first sync of a file whose name ends in `suffix`.
fn with_one_failed_sync(site: &Site, suffix: &'static str, work: impl FnOnce()) {
    let syncs = Arc::new(AtomicUsize::new(0));
    let count = syncs.clone();
    let storage = move |call: Call, path: &Path, perform: Perform<'_>| {
        let chosen = call == Call::Sync && path.to_str().unwrap().ends_with(suffix);
        if chosen && count.fetch_add(1, SeqCst) == 0 {
            refuse(libc::EIO)
        } else {
            perform(usize::MAX)
        }
    };
    with_storage(site.root.path(), Arc::new(storage), work);
    assert!(syncs.load(SeqCst) > 0, "nothing synced {suffix}");
}

/// The kernel reports a failed write-back once, and drops the pages.
#[test]
fn failed_sync_of_the_home_file_fails_every_later_sync_but_no_write() {
    let (site, content) = (Site::new(1), noise(1, M));
    with_one_failed_sync(&site, "/f", || {
        let rank = site.job("f", 1).open(&ThreadComm::world(1)[0]).unwrap();
        rank.write(at(0, M), &content);
        for _ in 0..2 {
            rank.write(at(0, K), &content);
            let message = rank.file.sync().unwrap_err().message;
            assert!(message.contains("Input/output error") && message.contains("/f"), "{message}");
        }
        let _ = rank.file.close();
    });
}

#[test]
fn failed_sync_on_flash_sends_the_data_home_instead() {
    for suffix in [".log", ".journal", ".json.new"] {
        let (site, content) = (Site::new(1), noise(1, M));
        with_one_failed_sync(&site, suffix, || {
            site.job("f", 1).set("drain", "lazy").set("admit", "all").run(|rank| {
                rank.write(at(0, M), &content);
                rank.file.sync().unwrap();
                assert_same(&site.content("f"), &content);
            });
        });
    }
}
