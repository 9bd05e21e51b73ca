//! What a job has written stays on flash as clean data, for as long as it cannot be stale.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::flash::read_scattered;
use crate::site::*;
use crate::tool::succeeds;

const LEN: usize = 8 * M;
const RANKS: usize = 4;

fn on_one_host_and_four(test: impl Fn(&Site, Job)) {
    for hosts in [1, 4] {
        let site = Site::new(2);
        test(&site, site.job("f", RANKS).hosts(hosts).set("memory", "256K").set("lift", "off"));
    }
}

fn write_share(rank: &Rank, content: &[u8]) {
    rank.scattered(LEN).into_iter().for_each(|place| rank.write(place, content));
}

fn read_share(rank: &Rank, content: &[u8]) {
    rank.scattered(LEN).into_iter().for_each(|place| rank.check(place, content));
}

/// As MPI asks, with `between` on one rank.
fn sync_twice(rank: &Rank, between: impl FnOnce()) {
    rank.file.sync().unwrap();
    rank.barrier();
    (rank.number == 0).then(between);
    rank.barrier();
    rank.file.sync().unwrap();
}

/// Another program's write of `content` at `offset`, which leaves the size alone.
fn overwrite(site: &Site, content: &[u8], offset: usize) {
    let file = std::fs::File::options().write(true).open(site.path("f")).unwrap();
    file.write_all_at(&content[offset..offset + 8 * K], offset as u64).unwrap();
}

fn changed_at(content: &[u8], offset: usize) -> Vec<u8> {
    [&content[..offset], &noise(9, 8 * K), &content[offset + 8 * K..]].concat()
}

#[track_caller]
fn assert_mostly_from_flash(stats: &Stats) {
    assert!(stats.get("home_read") < LEN / 2, "{} bytes from home", stats.get("home_read"));
}

#[test]
fn synced_writes_are_read_back_from_flash_though_ranks_reach_the_sync_one_by_one() {
    on_one_host_and_four(|site, job| {
        let content = noise(1, LEN);
        assert_mostly_from_flash(&job.run(|rank| {
            std::thread::sleep(Duration::from_millis(200) * rank.number as u32);
            write_share(rank, &content);
            sync_twice(rank, || assert_same(&site.content("f"), &content));
            read_share(rank, &content);
        }));
    });
}

#[test]
fn write_drops_only_the_clean_bytes_that_it_covers() {
    on_one_host_and_four(|_, job| {
        let old = noise(1, LEN);
        let new = changed_at(&old, 3 * M + 100);
        assert_mostly_from_flash(&job.run(|rank| {
            write_share(rank, &old);
            sync_twice(rank, || {});
            rank.barrier();
            (rank.number == 1).then(|| rank.write(at(3 * M + 100, 8 * K), &new));
            rank.barrier();
            read_share(rank, &new);
        }));
    });
}

#[test]
fn next_job_reads_drained_data_from_flash_under_each_drain() {
    for drain in ["sync", "background"] {
        on_one_host_and_four(|_, job| {
            let content = noise(1, LEN);
            job.clone().set("drain", drain).set("admit", "all").run(|it| write_share(it, &content));
            assert_mostly_from_flash(&read_scattered(&job, &content));
        });
    }
    let (site, content) = (Site::new(2), noise(1, LEN));
    let job = site.job("f", RANKS).set("admit", "all");
    job.clone().set("drain", "lazy").run(|rank| write_share(rank, &content));
    succeeds(&site, &["drain"]);
    assert_mostly_from_flash(&read_scattered(&job, &content));
}

#[test]
fn outside_write_right_after_the_close_is_seen_by_the_next_job() {
    for drain in ["sync", "background"] {
        on_one_host_and_four(|site, job| {
            let old = noise(1, LEN);
            let new = changed_at(&old, 5 * M);
            job.clone().set("drain", drain).set("admit", "all").run(|it| write_share(it, &old));
            overwrite(site, &new, 5 * M);
            read_scattered(&job, &new);
        });
    }
}

#[test]
fn outside_write_between_syncs_is_seen_though_the_jobs_own_writes_hide_its_time() {
    on_one_host_and_four(|site, job| {
        let old = noise(1, LEN);
        let new = changed_at(&old, 5 * M);
        job.run(|rank| {
            write_share(rank, &old);
            sync_twice(rank, || {
                overwrite(site, &new, 5 * M);
                rank.write(at(0, M), &new);
            });
            read_share(rank, &new);
        });
    });
}

#[test]
fn outside_write_is_seen_by_a_rank_that_syncs_without_the_others() {
    on_one_host_and_four(|site, job| {
        let old = noise(1, LEN);
        let new = changed_at(&old, 5 * M);
        job.run(|rank| {
            write_share(rank, &old);
            rank.barrier();
            if rank.number == 0 {
                rank.file.sync().unwrap();
                overwrite(site, &new, 5 * M);
                rank.write(at(0, M), &new);
                rank.file.sync().unwrap();
                rank.check(at(5 * M, 8 * K), &new);
            }
        });
    });
}
