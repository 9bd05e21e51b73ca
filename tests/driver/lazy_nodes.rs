//! `drain=lazy` on several nodes that share their flash. The MPI tests have nodes with their own.

use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::lazy::{lazy, open_error};
use crate::site::*;
use crate::tool::{fails, succeeds};

const LEN: usize = 6 * M;

/// Leaves a third of a new file in each of three nodes' entries.
fn leave_parts(site: &Site) -> Vec<u8> {
    let content = noise(1, LEN);
    lazy(site, "f", 3).hosts(3).run(|rank| rank.write(at(rank.number * 2 * M, 2 * M), &content));
    assert_eq!((site.content("f").len(), site.files_on(0, ".journal").len()), (0, 3));
    content
}

#[track_caller]
fn assert_complete(site: &Site, name: &str, content: &[u8]) {
    assert_same(&site.content(name), content);
    assert_eq!(std::fs::read_dir(site.path("")).unwrap().count(), 1, "the marker is gone");
    assert_eq!(site.files_on(0, ".journal").len(), 0);
    succeeds(site, &["status", "--check", name]);
}

#[test]
fn pause_before_the_close_sends_nothing_home() {
    let (site, content) = (Site::new(2), noise(1, LEN));
    lazy(&site, "f", 3).hosts(3).run(|rank| {
        rank.write(at(rank.number * 2 * M, 2 * M), &content);
        std::thread::sleep(std::time::Duration::from_millis(500));
    });
    assert_eq!(site.content("f").len(), 0);
    succeeds(&site, &["drain", "f"]);
    assert_complete(&site, "f", &content);
}

#[test]
fn later_job_on_the_same_nodes_reads_from_their_flash_with_any_number_of_ranks() {
    let site = Site::new(2);
    let content = leave_parts(&site);
    for ranks in [3, 4, 7] {
        let stats = lazy(&site, "f", ranks).hosts(3).read_only().run(|rank| {
            assert_eq!(rank.file.size().unwrap(), LEN as u64);
            rank.check_all(at(rank.number * 500 * K, 3 * M), &content);
            rank.check(vector(rank.number * K, 5 * K, 100 * K, 60), &content);
        });
        assert_eq!((stats.get("home_written"), site.content("f").len()), (0, 0));
    }
    succeeds(&site, &["drain"]);
    assert_complete(&site, "f", &content);
}

#[test]
fn job_on_any_other_number_of_nodes_gets_the_data_and_its_overwrite_wins() {
    for (hosts, drain) in [(1, "lazy"), (2, "lazy"), (4, "lazy"), (3, "sync"), (3, "background")] {
        let site = Site::new(2);
        let (old, new) = (leave_parts(&site), noise(2, LEN));
        lazy(&site, "f", 4).hosts(hosts).set("drain", drain).run(|rank| {
            rank.check(at(0, LEN), &old);
            rank.barrier();
            rank.write(at((4 - rank.number) * M, M), &new);
        });
        if drain == "lazy" {
            succeeds(&site, &["drain", "f"]);
        }
        assert_complete(&site, "f", &[&old[..M], &new[M..5 * M], &old[5 * M..]].concat());
    }
}

#[test]
fn rank_that_opens_the_file_alone_gets_what_the_running_job_has_synced() {
    let (site, content) = (Site::new(2), noise(1, LEN));
    let job = lazy(&site, "f", 3).hosts(3);
    let work = |process: &Process| {
        process.with(&job, |rank| {
            rank.write(at(rank.number * 2 * M, 2 * M), &content);
            rank.file.sync().unwrap();
            rank.barrier();
            if rank.number == 1 {
                let alone = process.open_alone(&job.clone().read_only()).unwrap();
                alone.check(at(0, LEN), &content);
                alone.file.close().unwrap();
            }
        })
    };
    assert!(job.in_processes(work).iter().all(Result::is_ok));
    assert_complete(&site, "f", &content);
}

#[test]
fn status_lists_each_missing_part_and_check_fails_until_the_drain() {
    let site = Site::new(2);
    leave_parts(&site);
    let status: Value = serde_json::from_str(&succeeds(&site, &["status", "f", "--json"])).unwrap();
    let parts = status["missing"].as_array().unwrap();
    assert_eq!((&status["complete"], parts.len()), (&false.into(), 3));
    assert!(parts.iter().all(|it| it["bytes"] == 2 * M && it["state"] == "undrained"), "{status}");
    assert!(fails(&site, &["status", "--check", "f"]).contains("not complete"));
    assert!(fails(&site, &["status", "--check"]).contains("not every file"));
    succeeds(&site, &["drain"]);
    succeeds(&site, &["status", "--check"]);
    assert!(fails(&site, &["status", "--check", "misspelt"]).contains("No such file"));
}

#[test]
fn parts_follow_their_file_through_a_rename_and_go_with_its_deletion() {
    let site = Site::new(2);
    let content = leave_parts(&site);
    std::fs::rename(site.path("f"), site.path("g")).unwrap();
    lazy(&site, "g", 3).hosts(3).run(|rank| rank.check(at(0, LEN), &content));
    succeeds(&site, &["delete", "g"]);
    assert_eq!(
        (std::fs::read_dir(site.path("")).unwrap().count(), site.flash_bytes(".log")),
        (0, 0)
    );
}

#[test]
fn home_changed_behind_the_parts_is_an_error_until_the_user_chooses() {
    for choice in ["--force", "--discard"] {
        let site = Site::new(2);
        let content = leave_parts(&site);
        let file = std::fs::File::options().write(true).open(site.path("f")).unwrap();
        file.write_all_at(b"outside", 0).unwrap();
        assert!(open_error(lazy(&site, "f", 3).hosts(3)).contains("changed behind"));
        assert!(fails(&site, &["drain"]).contains("changed behind"));
        assert_eq!(site.content("f"), b"outside");
        succeeds(&site, &["drain", choice, "f"]);
        assert_complete(&site, "f", if choice == "--force" { &content } else { b"outside" });
    }
}
