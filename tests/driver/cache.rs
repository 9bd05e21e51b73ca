//! The memory cache.

use crate::site::*;

#[test]
fn block_is_read_once_for_the_whole_job() {
    for (hosts, policy) in [(1, "lru"), (1, "lfu"), (1, "fifo"), (1, "arc"), (2, "arc")] {
        let site = Site::new(0);
        let content = site.create("f", 1, 3 * M + 5);
        let stats = site.job("f", 4).hosts(hosts).read_only().set("policy", policy).run(|rank| {
            (0..3).for_each(|_| rank.check_all(at(0, content.len()), &content));
        });
        assert_eq!(stats.get("home_read"), content.len());
        assert!(stats.get("cache_hit_bytes") >= 2 * 4 * content.len());
    }
}

#[test]
fn large_unaligned_requests_to_a_wholly_cached_file_hit_everywhere() {
    let site = Site::new(0);
    let content = site.create("f", 1, 20 * M + 5);
    let stats = site.job("f", 2).read_only().run(|rank| {
        rank.check_all(at(0, content.len()), &content);
        rank.check_all(vector(7 + rank.number * 1001, 5003, 10_000, 2000), &content);
    });
    assert_eq!(stats.get("home_read"), content.len());
    assert!(stats.get("cache_hit_bytes") >= 2 * 5003 * 2000);
}

#[test]
fn independent_read_hits_what_another_rank_loaded() {
    let site = Site::new(0);
    let content = site.create("f", 1, M);
    let stats = site.job("f", 2).run(|rank| {
        for turn in 0..2 {
            if turn == rank.number {
                rank.check(at(0, M), &content);
            }
            rank.barrier();
        }
    });
    assert_eq!((stats.get("home_read"), stats.get("cache_hit_bytes")), (M, M));
}

#[test]
fn holes_take_no_room() {
    let site = Site::new(0);
    let content = site.create("f", 1, 16 * M);
    // The wanted sixteenth of the file fills the cache exactly.
    let stats = site.job("f", 2).read_only().set("memory", "512K").run(|rank| {
        (0..2).for_each(|_| {
            rank.check_all(vector(rank.number * 8 * K, 8 * K, 256 * K, 64), &content)
        });
    });
    assert_eq!((stats.get("home_read"), stats.get("cache_hit_bytes")), (M, M));
}

#[test]
fn write_replaces_what_was_cached() {
    let site = Site::new(0);
    let old = site.create("f", 1, 64 * K);
    let mut new = old.clone();
    new[9000..9100].fill(0);
    site.job("f", 2).run(|rank| {
        rank.check(at(0, 64 * K), &old);
        rank.barrier();
        if rank.number == 1 {
            rank.write(at(9000, 100), &new);
        }
        rank.barrier();
        rank.check(at(0, 64 * K), &new);
    });
}

#[test]
fn abandoned_read_ahead_and_a_full_cache_leave_room_for_writes() {
    let site = Site::new(0);
    let content = site.create("f", 1, 32 * M);
    site.job("f", 1).set("memory", "8M").run(|rank| {
        for step in 0..64 {
            rank.check(at(step * 64 * K, 64 * K), &content);
        }
        rank.check(at(16 * M, 16 * M), &content);
        rank.write(at(32 * M - 4 * M, 4 * M), &vec![0; 32 * M]);
    });
    assert_same(&site.content("f"), &[&content[..28 * M], &vec![0; 4 * M]].concat());
}

#[test]
fn streams_read_ahead_stay_right_under_writes_and_a_tiny_budget() {
    for memory in ["0", "64K", "4M"] {
        let site = Site::new(0);
        let (old, new) = (site.create("f", 1, 8 * M), noise(2, 8 * M));
        site.job("f", 2).set("memory", memory).run(|rank| {
            for step in 0..256 {
                let offset = rank.number * 4 * M + step * 16 * K;
                rank.check(at(offset, 16 * K), if step % 8 == 7 { &new } else { &old });
                if step % 8 == 4 {
                    rank.write(at(offset + 3 * 16 * K, 16 * K), &new);
                }
            }
        });
    }
}
