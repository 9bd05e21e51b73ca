//! One cache on several nodes: owners, copies, loans and flash.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use slacache::request::{Request, Strided};

use crate::site::*;

const PIECE: usize = 1000;
const LEN: usize = 4 * PIECE * 1000;

fn own_pieces(rank: &Rank, from: usize) -> Strided {
    vector(from + rank.number * PIECE, PIECE, 4 * PIECE, LEN / (4 * PIECE))
}

/// With the service, and the two ways to do without.
fn in_each_mode(job: impl Fn(&Site) -> Job, check: impl Fn(&Site, Job)) {
    for (service, visibility) in [("on", "immediate"), ("off", "immediate"), ("off", "sync")] {
        let site = Site::new(1);
        check(&site, job(&site).set("service", service).set("visibility", visibility));
    }
}

#[test]
fn collective_write_is_seen_by_independent_reads_and_sizes_on_every_node() {
    let content = noise(1, 6 * LEN);
    let work = |rank: &Rank| {
        for from in (0..6).map(|step| step * LEN) {
            rank.write_all(own_pieces(rank, from), &content);
            assert_eq!(rank.file.size().unwrap() as usize, from + LEN);
            // The end is the last to go home.
            rank.check(at(from + LEN - 600 * K, 600 * K), &content);
            rank.barrier();
        }
    };
    in_each_mode(|site| site.job("f", 4).hosts(2), |_, job| drop(job.run(work)));
}

#[test]
fn independent_overwrite_of_a_collective_fill_wins() {
    let (fill, new) = (noise(1, LEN), noise(2, LEN));
    let places = |rank: usize| (0..8).map(move |n| LEN - 1 - (4 * n + rank) * 100 * K);
    let mut expected = fill.clone();
    (0..4).flat_map(places).for_each(|offset| expected[offset] = new[offset]);
    in_each_mode(
        |site| site.job("f", 4).hosts(4),
        |site, job| {
            job.run(|rank| {
                rank.write_all(own_pieces(rank, 0), &fill);
                places(rank.number).for_each(|offset| rank.write(at(offset, 1), &new));
            });
            assert_same(&site.content("f"), &expected);
        },
    );
}

#[test]
fn sync_on_one_rank_completes_the_home_file() {
    let (site, content) = (Site::new(0), noise(1, 2 * LEN));
    site.job("f", 4).hosts(2).run(|rank| {
        rank.write_all(own_pieces(rank, 0), &content);
        own_pieces(rank, LEN).cursor().for_each(|it| rank.write(Strided::contiguous(it), &content));
        rank.barrier();
        if rank.number == 3 {
            rank.file.sync().unwrap();
            assert_same(&site.content("f"), &content);
        }
    });
}

#[test]
fn node_that_cannot_store_a_write_still_serves_it_and_fails_every_sync() {
    let (site, content) = (Site::new(0), noise(1, 400 * K));
    std::os::unix::fs::symlink("/dev/full", site.path("f")).unwrap();
    let outcome = site.job("f", 2).hosts(2).try_run(|rank| {
        rank.write_all(vector(rank.number * K, K, 2 * K, 20), &content);
        assert!(rank.file.sync().unwrap_err().message.contains("No space left"));
        rank.check(at(0, 40 * K), &content);
        let refusal = rank.file.write(Request::new(at(0, 1), &mut [0])).unwrap_err();
        assert!(refusal.message.contains("No space left"), "{refusal}");
    });
    assert!(outcome.is_err_and(|error| error.message.contains("No space left")));
}

#[test]
fn nodes_that_share_flash_each_cache_in_a_table_of_their_own() {
    let site = Site::new(2);
    let content = site.create("f", 1, 2 * M);
    let job = site.job("f", 2).hosts(2).set("admit", "all").set("lift", "off");
    let read = |rank: &Rank| rank.check(at(rank.number * M, M), &content);
    assert_eq!(job.clone().read_only().run(read).text("flash_shape"), "shared");
    assert_eq!(site.files_on(0, ".mdb").len(), 2);
    for later in [job.clone().read_only().run(read), job.run(read)] {
        assert_eq!((later.get("home_read"), later.get("flash_read")), (0, 2 * M));
    }
}

#[test]
fn ranks_own_shares_stay_on_their_nodes_and_pass_through_flash() {
    let (site, content) = (Site::new(2), noise(1, 16 * M));
    let stats = site.job("f", 4).hosts(4).set("memory", "64K").run(|rank| {
        rank.scattered(16 * M).into_iter().for_each(|place| rank.write(place, &content));
    });
    assert_same(&site.content("f"), &content);
    assert_eq!((stats.get("served_locally"), stats.get("shipped")), (16 * M, 0));
    // One claim at most for each domain of 256 KiB.
    assert!((1..=64).contains(&stats.get("round_trips")), "{}", stats.get("round_trips"));
    assert!(stats.get("drained") > 0);
}

#[test]
fn file_that_is_open_for_writing_is_cached_until_another_node_writes_it() {
    let (site, new) = (Site::new(0), noise(2, 2 * M));
    let mut content = site.create("f", 1, 2 * M);
    let job = site.job("f", 3).hosts(3).set("lift", "off");
    let stats = job.run(|rank| (0..3).for_each(|_| rank.check(at(0, 2 * M), &content)));
    assert_eq!((stats.get("home_read"), stats.get("cache_hit_bytes")), (6 * M, 12 * M));

    let versions: Vec<_> = (0..9)
        .map(|turn| {
            content[turn * 100..][..100].copy_from_slice(&new[turn * 100..][..100]);
            content.clone()
        })
        .collect();
    job.run(|rank| {
        rank.try_read(at(0, 2 * M)).unwrap();
        for (turn, version) in versions.iter().enumerate() {
            rank.barrier();
            if turn % 3 == rank.number {
                rank.write(at(turn * 100, 100), &new);
            }
            rank.barrier();
            rank.check(at(0, 64 * K), version);
            rank.check_all(at(0, 2 * M), version);
        }
    });
}

#[test]
fn small_interleaved_writes_are_lent_ahead_and_seen_at_once() {
    let (site, content) = (Site::new(0), noise(1, LEN));
    let stats = site.job("f", 4).hosts(4).run(|rank| {
        for (count, piece) in own_pieces(rank, 0).cursor().enumerate() {
            rank.write(Strided::contiguous(piece), &content);
            if count % 250 == 249 {
                rank.barrier();
                assert!(rank.file.size().unwrap() as usize >= (count + 1) * 4 * PIECE);
                rank.check(at((count - 9) * 4 * PIECE, 40 * PIECE), &content);
            }
        }
    });
    assert_same(&site.content("f"), &content);
    assert!(stats.get("shipped") >= LEN / 2, "{}", stats.get("shipped"));
    assert!(stats.get("round_trips") < 1000, "{} for 3,000 writes", stats.get("round_trips"));
}

#[test]
fn later_write_by_another_node_wins_over_a_lent_one() {
    let (site, old, new) = (Site::new(0), noise(1, 400 * K), noise(2, 400 * K));
    let written = AtomicUsize::new(0);
    let piece = |number: usize| at(number * 400, 100);
    site.job("f", 3).hosts(3).run(|rank| {
        if rank.number == 0 {
            rank.write(at(0, 400 * K), &new);
        }
        rank.barrier();
        for number in 0..K {
            if rank.number == 1 {
                rank.write(piece(number), &old);
                written.store(number + 1, SeqCst);
            } else if number % 2 == rank.number / 2 {
                wait_until(|| written.load(SeqCst) > number);
                rank.write(piece(number), &new);
            }
        }
    });
    assert_same(&site.content("f"), &new);
}

#[test]
fn lent_writes_go_home_while_the_program_is_quiet() {
    let (site, content) = (Site::new(0), noise(1, 100 * PIECE));
    site.job("f", 2).hosts(2).run(|rank| {
        for turn in 0..2 {
            let pieces = if turn == 0 { 0..1 } else { 1..100 };
            if turn == rank.number {
                pieces.for_each(|number| rank.write(at(number * PIECE, PIECE), &content));
            }
            rank.barrier();
        }
        wait_until(|| site.content("f") == content);
    });
}

#[test]
fn read_ahead_stops_where_another_nodes_rank_began() {
    let site = Site::new(0);
    let content = site.create("f", 1, 64 * M);
    let stats = site.job("f", 2).hosts(2).read_only().run(|rank| {
        // The second rank's stream is well known before the first nears it.
        for turn in [1, 0] {
            for step in (0..512).filter(|_| turn == rank.number) {
                rank.check(at(turn * 32 * M + step * 64 * K, 64 * K), &content);
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
            rank.barrier();
        }
    });
    assert!(stats.get("read_ahead") > 0);
    assert_eq!(stats.get("home_read"), 64 * M);
}

#[test]
fn each_nodes_first_rank_has_a_flash_server_of_its_own() {
    let (site, content) = (Site::new(4), noise(1, 4 * M));
    site.job("f", 4).hosts(4).set("admit", "all").set("ssd_layout", "1dv").set("memory", "0").run(
        |rank| {
            // Twice, so that the stage overflows.
            for place in [rank.scattered(4 * M), rank.scattered(4 * M)].concat() {
                rank.write(place, &content);
            }
            let uses_server = || !site.files_on(rank.number, ".log").is_empty();
            let wrote_again = || {
                rank.scattered(4 * M).into_iter().for_each(|place| rank.write(place, &content));
                uses_server()
            };
            wait_until(wrote_again);
        },
    );
}

#[test]
fn large_writes_to_a_fast_home_are_shipped_nowhere_and_seen_everywhere() {
    let site = Site::new(0);
    let (old, new) = (site.create("f", 1, 4 * M), noise(2, 4 * M));
    let job = site.job("f", 4).hosts(4).set("hdd_startup", "1us").set("hdd_bandwidth", "10G");
    let stats = job.run(|rank| {
        rank.check(at(0, 4 * M), &old);
        rank.barrier();
        rank.write(vector(rank.number * 64 * K, 64 * K, 256 * K, 16), &new);
        rank.barrier();
        rank.check(at(0, 4 * M), &new);
    });
    assert_eq!((stats.get("shipped"), stats.get("home_written")), (0, 4 * M));
}

#[test]
fn atomic_reads_see_whole_writes_of_other_nodes_over_what_was_cached() {
    let site = Site::new(0);
    site.create("f", 1, 2 * M);
    let place = || vector(M - 4 * K, 64, 128, 64);
    site.job("f", 3).hosts(3).run(|rank| {
        rank.write(place(), &vec![0; 2 * M]);
        rank.try_read(place()).unwrap();
        rank.barrier();
        rank.file.set_atomic(true).unwrap();
        rank.barrier();
        for round in 0..20 {
            let mut own = [(3 * round + rank.number) as u8; 64 * 64];
            rank.file.write(Request::new(place(), &mut own)).unwrap();
            let found = rank.try_read(place()).unwrap();
            assert!(found.iter().all(|&byte| byte == found[0]), "a torn write");
        }
        rank.barrier();
        rank.file.set_atomic(false).unwrap();
        rank.check(place(), &site.content("f"));
    });
}

#[test]
fn collective_read_that_the_cache_cannot_keep_takes_each_byte_from_home_once() {
    let site = Site::new(0);
    let content = site.create("f", 1, 3 * LEN);
    let job = site.job("f", 4).hosts(4).set("memory", "8K").set("lift", "off").read_only();
    let stats = job
        .run(|rank| rank.check_all(vector(rank.number * 100 * K, 100 * K, 400 * K, 24), &content));
    assert_eq!(stats.get("home_read"), 24 * 400 * K);
}

#[test]
fn heads_that_several_nodes_lift_reach_every_flash_server() {
    let site = Site::new(4);
    let content = site.create("f", 1, 16 * M);
    let job = site.job("f", 4).hosts(4).set("lift", "always").read_only();
    let job = job.set("segment_head", "2M").set("segment_body", "2M");
    job.run(|rank| {
        rank.let_a_tick_pass();
        rank.check(at(rank.number * 4 * M, 4 * M), &content);
    });
    assert!((0..4).all(|server| site.bytes_on(server, ".log") >= M));
}
