//! Another program's change is never overwritten silently, and never hidden by flash.

use std::fs::File;
use std::io::{IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use slacache::request::Request;

use crate::lazy::{lazy, open_error};
use crate::site::*;
use crate::tool::succeeds;

const THEIRS: &[u8] = b"theirs";
const PLACE: usize = M / 2;

fn outsider(site: &Site) -> File {
    File::options().write(true).open(site.path("f")).unwrap()
}

/// A lazy job overwrites all of a file and syncs; another program writes; then the job does `next`.
fn change_behind(site: &Site, next: impl Fn(&Rank) + Sync) -> Vec<u8> {
    let (_, ours) = (site.create("f", 2, M), noise(1, M));
    let outcome = lazy(site, "f", 1).try_run(|rank| {
        rank.write(at(0, M), &ours);
        rank.file.sync().unwrap();
        outsider(site).write_all_at(THEIRS, PLACE as u64).unwrap();
        next(rank);
    });
    assert!(outcome.is_err_and(|error| error.message.contains("changed behind")), "the close");
    assert_eq!(&site.content("f")[PLACE..][..THEIRS.len()], THEIRS);
    assert!(open_error(site.job("f", 1)).contains("changed behind"));
    ours
}

#[test]
fn change_behind_an_open_lazy_file_is_an_error_whatever_the_job_does_next() {
    let nexts: [fn(&Rank); 5] = [
        |_| {},
        |rank| {
            assert!(rank.file.sync().unwrap_err().message.contains("--force"));
            assert!(rank.try_read(at(PLACE, K)).unwrap_err().message.contains("changed behind"));
        },
        |rank| assert!(rank.file.resize(2 * M as u64).is_err()),
        |rank| assert!(rank.file.preallocate(2 * M as u64).is_err()),
        // Long enough for the rebuilder to start.
        |_| thread::sleep(Duration::from_millis(400)),
    ];
    for next in nexts {
        let site = Site::new(1);
        let ours = change_behind(&site, next);
        succeeds(&site, &["drain", "--force", "f"]);
        assert_same(&site.content("f"), &ours);
    }
}

#[test]
fn writes_after_such_a_change_are_kept_with_the_jobs_version() {
    let (site, more) = (Site::new(1), noise(3, K));
    let ours = change_behind(&site, |rank| {
        rank.file.write(Request::new(at(M, K), &mut more.clone())).unwrap();
    });
    succeeds(&site, &["drain", "--force", "f"]);
    assert_same(&site.content("f"), &[ours, more].concat());
}

#[test]
fn truncation_behind_adopted_data_is_an_error_too() {
    let (site, ours) = (Site::new(1), noise(1, M));
    site.create("f", 2, M);
    lazy(&site, "f", 1).run(|rank| rank.write(at(0, M), &ours));
    let outcome = lazy(&site, "f", 1).read_only().try_run(|rank| {
        outsider(&site).set_len(0).unwrap();
        assert!(rank.file.sync().is_err());
    });
    assert!(outcome.is_err() && site.content("f").is_empty());
}

#[test]
fn change_after_the_rebuilder_has_drained_the_synced_data_simply_wins() {
    let (site, mut content) = (Site::new(1), noise(1, M));
    let ours = content.clone();
    content[PLACE..][..THEIRS.len()].copy_from_slice(THEIRS);
    lazy(&site, "f", 1).run(|rank| {
        rank.write(at(0, M), &ours);
        rank.file.sync().unwrap();
        wait_until(|| site.flash_bytes(".journal") == 0);
        outsider(&site).write_all_at(THEIRS, PLACE as u64).unwrap();
        rank.file.sync().unwrap();
        rank.check(at(0, M), &content);
    });
    assert_same(&site.content("f"), &content);
}

#[test]
fn what_is_read_during_one_long_write_does_not_outlive_it_on_flash() {
    const LEN: usize = 768 * M;
    let (site, chunk) = (Site::new(1), noise(1, M));
    let mut file = File::create_new(site.path("f")).unwrap();
    file.set_len(LEN as u64).unwrap();
    let (job, last) = (site.job("f", 1).set("admit", "all").read_only(), at(LEN - 8 * K, 8 * K));
    let reader = File::open(site.path("f")).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!(file.write_vectored(&[IoSlice::new(&chunk); LEN / M]).unwrap(), LEN)
        });
        let has_begun = || {
            let mut first = [0; 8];
            reader.read_exact_at(&mut first, 0).unwrap();
            first == chunk[..8]
        };
        while !has_begun() {}
        job.run(|rank| drop(rank.try_read(last.clone()).unwrap()));
    });
    job.run(|rank| assert_same(&rank.try_read(last.clone()).unwrap(), &chunk[M - 8 * K..]));
}
