//! Segments, and their heads on flash.

use slacache::settings::{Directories, Settings};
use slacache::store::flash::admin::Admin;

use crate::site::*;

const SEGMENT: usize = 2 * M;
const HEAD: usize = 256 * K;

fn job(site: &Site, ranks: usize) -> Job {
    site.job("f", ranks).set("segment_head", "256K").set("segment_body", "1792K")
}

fn lifted(site: &Site) -> usize {
    let settings =
        Settings { ssd_dirs: Some(Directories(site.ssd.clone())), ..Settings::default() };
    let items = Admin::new(&settings).unwrap().items(None).unwrap();
    items.iter().map(|item| item.status.lifted_bytes as usize).sum()
}

/// Lifts every head of the file, and nothing else: whole segments are too large to be critical.
fn lift_all(site: &Site, content: &[u8]) {
    job(site, 1).read_only().set("lift", "always").run(|rank| {
        rank.let_a_tick_pass();
        (0..content.len() / SEGMENT).for_each(|n| rank.check(at(n * SEGMENT, SEGMENT), content));
    });
    assert_eq!(lifted(site), content.len() / SEGMENT * HEAD);
}

/// One block from each of `count` places in the bodies, at no fixed step.
fn sparse(rank: &Rank, content: &[u8], count: usize) {
    let mut random = fastrand::Rng::with_seed(rank.number as u64);
    for _ in 0..count {
        let segment = random.usize(..content.len() / SEGMENT);
        let block = random.usize(HEAD / (8 * K)..SEGMENT / (8 * K));
        rank.check(at(segment * SEGMENT + block * 8 * K, 8 * K), content);
    }
}

#[test]
fn stream_lifts_heads_that_a_later_job_reads_from_flash() {
    let site = Site::new(2);
    let content = site.create("f", 1, 8 * SEGMENT);
    let read = |ranks: usize| {
        job(&site, ranks).read_only().run(|rank| {
            let share = content.len() / ranks;
            for offset in (rank.number * share..).step_by(64 * K).take(share / (64 * K)) {
                rank.check(at(offset, 64 * K), &content);
            }
        })
    };
    // Lifting is a helper's work, which a job may outrun.
    wait_until(|| {
        read(1);
        lifted(&site) == 8 * HEAD
    });
    let later = read(4);
    assert!(later.get("flash_read") >= 8 * HEAD);
    assert!(later.get("home_read") <= content.len() - 8 * HEAD);
    assert_eq!(later.get("heads_lifted") + later.get("heads_dropped"), 0);
}

#[test]
fn ghost_with_strong_locality_earns_a_load_and_a_lift() {
    let site = Site::new(2);
    let content = site.create("f", 1, 4 * SEGMENT);
    let stats = job(&site, 1).read_only().set("ssd_capacity", "6M").run(|rank| {
        rank.let_a_tick_pass();
        for (count, place) in rank.scattered(SEGMENT).into_iter().enumerate() {
            rank.check(place, &content);
            // Lets the helper look.
            std::thread::sleep(std::time::Duration::from_millis(u64::from(count % 8 == 0) * 20));
        }
    });
    assert_eq!((stats.get("segments_loaded"), stats.get("heads_lifted")), (1, 1));
}

#[test]
fn sparse_reads_load_no_segment_and_drop_the_heads() {
    let site = Site::new(2);
    let content = site.create("f", 1, 16 * SEGMENT);
    lift_all(&site, &content);
    let stats = job(&site, 2).read_only().run(|rank| sparse(rank, &content, 100));
    assert_eq!((stats.get("segments_loaded"), stats.get("heads_dropped")), (0, 16));
    assert!(stats.get("home_read") <= stats.get("requested_read") / 10 * 11);
    assert_eq!(lifted(&site), 0);
}

#[test]
fn reads_of_heads_alone_come_from_flash_and_keep_them() {
    let site = Site::new(2);
    let content = site.create("f", 1, 4 * SEGMENT);
    lift_all(&site, &content);
    let stats = job(&site, 1).read_only().run(|rank| {
        [2, 0, 3].into_iter().for_each(|n| rank.check(at(n * SEGMENT, 64 * K), &content));
    });
    assert_eq!((stats.get("home_read"), stats.get("flash_read")), (0, 3 * 64 * K));
    assert_eq!(lifted(&site), 4 * HEAD);
}

#[test]
fn write_across_head_and_body_is_seen_by_this_job_and_the_next() {
    let site = Site::new(2);
    let old = site.create("f", 1, 2 * SEGMENT);
    lift_all(&site, &old);
    let mut new = old.clone();
    new[HEAD - 5000..HEAD + 5000].fill(7);
    job(&site, 2).set("lift", "always").run(|rank| {
        rank.check(at(0, SEGMENT), &old);
        rank.barrier();
        if rank.number == 1 {
            rank.write(at(HEAD - 5000, 10_000), &new);
        }
        rank.barrier();
        rank.check(at(0, 2 * SEGMENT), &new);
    });
    job(&site, 1).read_only().run(|rank| rank.check(at(0, 2 * SEGMENT), &new));
}

#[test]
fn block_cached_before_an_outside_change_is_not_lifted_after_it() {
    let site = Site::new(2);
    let (old, new) = (site.create("f", 1, SEGMENT), noise(2, SEGMENT));
    job(&site, 1).read_only().set("lift", "always").run(|rank| {
        rank.let_a_tick_pass();
        rank.check(at(0, SEGMENT), &old);
        std::fs::write(site.path("f"), &new).unwrap();
        rank.file.sync().unwrap();
        rank.check(at(0, SEGMENT), &new);
    });
    job(&site, 1).read_only().run(|rank| rank.check(at(0, SEGMENT), &new));
}

#[test]
fn heads_stay_within_the_capacity() {
    let site = Site::new(2);
    let content = site.create("f", 1, 16 * SEGMENT);
    job(&site, 1).read_only().set("lift", "always").set("ssd_capacity", "2M").run(|rank| {
        rank.let_a_tick_pass();
        (0..16).for_each(|n| rank.check(at(n * SEGMENT, SEGMENT), &content));
    });
    assert!(lifted(&site) >= HEAD && site.flash_bytes("") <= 2 * M);
}

#[test]
fn lift_off_reads_nothing_ahead() {
    let site = Site::new(0);
    let content = site.create("f", 1, 4 * SEGMENT);
    let stats = job(&site, 1).read_only().set("lift", "off").run(|rank| {
        (0..64).for_each(|step| rank.check(at(step * 64 * K, 64 * K), &content));
    });
    assert_eq!((stats.get("read_ahead"), stats.get("home_read")), (0, 4 * M));
}
