//! Dirty bytes go home once, and a write that cannot go there harms only itself.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

use slacache::comm::threads::ThreadComm;
use slacache::request::Request;

use crate::calls::{Call, Perform, refuse, unobserved, with_storage};
use crate::site::*;

fn open(job: Job) -> Rank {
    job.open(&ThreadComm::world(1)[0]).unwrap()
}

/// Has `serve` answer the writes to the files whose names end in `suffix`.
fn on_writes_to(
    site: &Site,
    suffix: &'static str,
    serve: impl Fn(Perform<'_>) -> isize + Send + Sync + 'static,
    work: impl FnOnce(),
) {
    let storage = move |call: Call, path: &Path, perform: Perform<'_>| {
        let chosen = call == Call::Write && path.to_str().unwrap().ends_with(suffix);
        if chosen { serve(perform) } else { perform(usize::MAX) }
    };
    with_storage(site.root.path(), Arc::new(storage), work);
}

fn write_as_another_program(path: &Path, offset: usize, bytes: &[u8]) {
    let file = std::fs::File::options().write(true).open(path).unwrap();
    unobserved(|_| file.write_all_at(bytes, offset as u64).unwrap());
}

#[test]
fn flushed_bytes_stay_flushed_when_their_block_is_written_during_the_flush() {
    let (site, mut content) = (Site::new(0), noise(1, 16));
    let (meeting, first) = (Arc::new(Barrier::new(2)), AtomicBool::new(true));
    let in_flush = meeting.clone();
    let pause_once = move |perform: Perform<'_>| {
        let written = perform(usize::MAX);
        if first.swap(false, SeqCst) {
            in_flush.wait();
            in_flush.wait();
        }
        written
    };
    on_writes_to(&site, "/f", pause_once, || {
        let rank = open(site.job("f", 1));
        rank.write(at(0, 8), &content);
        meeting.wait();
        rank.write(at(8, 8), &content);
        write_as_another_program(&site.path("f"), 0, b"newer");
        meeting.wait();
        rank.file.close().unwrap();
    });
    content[..5].copy_from_slice(b"newer");
    assert_same(&site.content("f"), &content);
}

/// Takes so many bytes, and then fails as a full disk does.
fn with_room(room: Arc<AtomicUsize>) -> impl Fn(Perform<'_>) -> isize + Send + Sync {
    move |perform| match room.load(SeqCst) {
        0 => refuse(libc::ENOSPC),
        left => {
            let written = perform(left);
            room.fetch_sub(written as usize, SeqCst);
            written
        }
    }
}

#[test]
fn retry_after_a_failed_flush_sends_only_what_did_not_get_home() {
    const ROOM: usize = 100 * K + 7;
    for admit in ["none", "all"] {
        let (site, mut content) = (Site::new(1), noise(1, 256 * K));
        let room = Arc::new(AtomicUsize::new(ROOM));
        on_writes_to(&site, "/f", with_room(room.clone()), || {
            let rank = open(site.job("f", 1).set("admit", admit));
            rank.write(at(0, 256 * K), &content);
            assert!(rank.file.sync().unwrap_err().message.contains("No space"));
            content[..ROOM].fill(7);
            write_as_another_program(&site.path("f"), 0, &content[..ROOM]);
            room.store(M, SeqCst);
            rank.file.sync().and(rank.file.close()).unwrap();
        });
        assert_same(&site.content("f"), &content);
    }
}

#[test]
fn retry_on_a_placed_file_sends_only_what_did_not_get_there() {
    let (site, content) = (crate::power::placed_site(), noise(1, 256 * K));
    let room = Arc::new(AtomicUsize::new(20 * K + 7));
    on_writes_to(&site, ".0.part", with_room(room.clone()), || {
        let rank = open(site.job("f", 1));
        rank.write(at(0, 256 * K), &content);
        assert!(rank.file.sync().is_err());
        room.store(M, SeqCst);
        rank.file.sync().unwrap();
        // The disk has the first 8K of each 48K, and a sync records their length in 16 bytes.
        assert_eq!(M - room.load(SeqCst), 6 * 8 * K + 16 - (20 * K + 7));
        rank.check(at(0, 256 * K), &content);
        rank.file.close().unwrap();
    });
}

#[test]
fn failed_write_never_lands_later_on_another_nodes_bytes() {
    for (collective, atomic) in [(false, false), (true, false), (false, true)] {
        let (site, content) = (Site::new(0), noise(1, 64 * K));
        let room = Arc::new(AtomicUsize::new(0));
        on_writes_to(&site, "/f", with_room(room.clone()), || {
            site.job("f", 2).hosts(2).set("service", "off").run(|rank| {
                rank.file.set_atomic(atomic).unwrap();
                let mut bytes = [0xee; 8 * K];
                let request = Request::new(vector(rank.number * 8, 8, 16, K), &mut bytes);
                let file = &rank.file;
                assert!(
                    if collective { file.write_all(request) } else { file.write(request) }.is_err()
                );
                rank.barrier();
                room.store(M, SeqCst);
                if rank.number == 1 {
                    rank.write(at(0, 64 * K), &content);
                }
                rank.barrier();
            });
        });
        assert_same(&site.content("f"), &content);
    }
}

#[test]
fn truncation_gets_rid_of_the_writes_that_find_no_room() {
    for admit in ["none", "all"] {
        let (site, content) = (Site::new(1), noise(1, M));
        let room = Arc::new(AtomicUsize::new(0));
        on_writes_to(&site, "/f", with_room(room.clone()), || {
            let rank = open(site.job("f", 1).set("admit", admit));
            rank.write(at(0, 256 * K), &content);
            assert!(rank.file.sync().is_err());
            rank.file.resize(0).unwrap();
            assert_eq!(rank.file.size().unwrap(), 0);
            room.store(K, SeqCst);
            rank.write(at(0, K), &content);
            rank.file.close().unwrap();
        });
        assert_same(&site.content("f"), &content[..K]);
    }
}

/// Like a file server whose files end at `limit`, which the client does not know.
fn with_largest_file(site: &Site, limit: u64, work: impl FnOnce()) {
    let path = site.path("f");
    let serve = move |perform: Perform<'_>| {
        let file = std::fs::File::options().write(true).open(&path).unwrap();
        let (before, written) = (file.metadata().unwrap().len(), perform(usize::MAX));
        if file.metadata().unwrap().len() <= limit {
            return written;
        }
        file.set_len(before).unwrap();
        refuse(libc::EFBIG)
    };
    on_writes_to(site, "/f", serve, work);
}

#[test]
fn write_that_a_server_will_never_take_is_reported_once_and_harms_no_other() {
    for admit in ["none", "all"] {
        let (site, content) = (Site::new(1), noise(1, 3 * K));
        with_largest_file(&site, M as u64, || {
            let rank = open(
                site.job("f", 1)
                    .set("admit", admit)
                    .set("hdd_servers", "1")
                    .set("hdd_stripe", "1G"),
            );
            rank.write(at(0, K), &content);
            rank.file.write(Request::new(at(2 * M, 8), &mut [1; 8])).unwrap();
            rank.write(at(K, K), &content);
            let message = rank.file.sync().unwrap_err().message;
            assert!(message.contains("too large") && message.contains("2097152"), "{message}");
            assert_eq!(rank.file.size().unwrap() as usize, 2 * K);
            rank.write(at(2 * K, K), &content);
            rank.file.sync().and(rank.file.close()).unwrap();
        });
        assert_same(&site.content("f"), &content);
    }
}

#[test]
fn such_a_write_that_was_left_on_flash_fails_one_open_only() {
    let (site, content) = (Site::new(1), noise(1, K));
    with_largest_file(&site, M as u64, || {
        site.job("f", 1).set("admit", "all").set("drain", "lazy").run(|rank| {
            rank.file.write(Request::new(at(2 * M, 8), &mut [1; 8])).unwrap();
            rank.write(at(0, K), &content);
        });
        let error = site.job("f", 1).try_run(|_| {}).err().unwrap();
        assert!(error.message.contains("too large"), "{error}");
        site.job("f", 1).run(|rank| rank.check(at(0, K), &content));
    });
}

#[test]
fn change_during_a_background_drain_is_not_overwritten() {
    let (site, content) = (Site::new(1), noise(1, M));
    let (path, writes) = (site.path("f"), Arc::new(AtomicUsize::new(0)));
    let count = writes.clone();
    let interfere = move |perform: Perform<'_>| {
        if count.fetch_add(1, SeqCst) == 0 {
            write_as_another_program(&path, 512 * K, b"theirs");
        }
        perform(usize::MAX)
    };
    on_writes_to(&site, "/f", interfere, || {
        let rank = open(site.job("f", 1).set("admit", "all").set("drain", "lazy"));
        rank.write(vector(0, 8 * K, 64 * K, 16), &content);
        rank.file.sync().unwrap();
        wait_until(|| writes.load(SeqCst) > 0);
        assert!(rank.file.close().is_err_and(|error| error.message.contains("changed behind")));
    });
    assert_eq!(&site.content("f")[512 * K..], b"theirs");
}
