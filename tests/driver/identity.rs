//! A file is its identity: data on flash follows it whatever becomes of its names.

use std::fs;

use slacache::comm::threads::ThreadComm;
use slacache::settings::Sources;

use crate::flash::read_scattered;
use crate::lazy::{lazy, leave_undrained};
use crate::site::*;
use crate::tool::{fails, succeeds};

fn rename(site: &Site, from: &str, to: &str) {
    fs::rename(site.path(from), site.path(to)).unwrap();
}

fn delete(site: &Site, name: &str) -> slacache::error::Result<()> {
    let hints = vec![("slacache_ssd_dirs".into(), site.ssd_dirs().into())];
    slacache::file::delete(&site.path(name), &Sources { hints, variables: Vec::new() })
}

#[track_caller]
fn assert_whole(job: Job, content: &[u8]) {
    job.read_only().run(|rank| rank.check(at(0, content.len()), content));
}

#[test]
fn renamed_file_keeps_its_undrained_data_whatever_happens_to_its_old_name() {
    let fates: [fn(&Site); 4] = [
        |_| {},
        |site| assert!(delete(site, "f").is_err()),
        |site| {
            site.create("f", 2, 10);
            delete(site, "f").unwrap();
        },
        |site| {
            let other = noise(2, 2 * M);
            lazy(site, "f", 1).run(|rank| rank.write(at(0, 2 * M), &other));
            assert_whole(site.job("f", 1), &other);
        },
    ];
    for (fate, name) in fates.into_iter().flat_map(|fate| [(fate, "g"), (fate, "../moved")]) {
        let site = Site::new(2);
        let content = leave_undrained(&site, "f");
        rename(&site, "f", name);
        fate(&site);
        assert_whole(lazy(&site, name, 1), &content);
        assert_whole(site.job(name, 1), &content);
        assert_eq!(site.flash_bytes(".journal"), 0);
    }
}

#[test]
fn drain_finds_rotated_files_and_never_mixes_them_up() {
    let site = Site::new(1);
    let contents = [1, 2, 3].map(|seed| noise(seed, M));
    for (number, content) in contents.iter().enumerate() {
        lazy(&site, "latest", 1).run(|rank| rank.write(at(0, M), content));
        rename(&site, "latest", &format!("old{number}"));
    }
    site.create("latest", 4, 10);
    succeeds(&site, &["drain", "--discard", "latest"]);
    succeeds(&site, &["drain"]);
    for (number, content) in contents.iter().enumerate() {
        assert_same(&site.content(&format!("old{number}")), content);
    }
    assert_eq!(fs::read_dir(site.path("")).unwrap().count(), 4, "a marker is left");
}

#[test]
fn file_that_replaces_another_is_itself_and_the_others_data_waits_for_a_choice() {
    for choice in ["--force", "--discard"] {
        let site = Site::new(1);
        let (ours, theirs) = (leave_undrained(&site, "f"), site.create("g", 2, 10));
        rename(&site, "g", "f");
        site.job("f", 1).run(|rank| assert_same(&rank.try_read(at(0, M)).unwrap(), &theirs));
        assert!(fails(&site, &["drain"]).contains("moved, replaced or removed"));
        succeeds(&site, &["drain", choice, "f"]);
        assert_same(&site.content("f"), if choice == "--force" { &ours } else { &theirs });
        assert_eq!(site.flash_bytes(".journal"), 0);
    }
}

#[test]
fn file_that_moves_while_open_is_found_by_an_open_with_no_flash() {
    for synced_before in [false, true] {
        let (site, content) = (Site::new(1), noise(1, 2 * M));
        lazy(&site, "f", 1).run(|rank| {
            rank.write(at(M, M), &content);
            if synced_before {
                rank.file.sync().unwrap();
            }
            rename(&site, "f", "../moved");
            rank.write(at(0, M), &content);
        });
        assert_whole(site.job("../moved", 1).set("ssd_dirs", "none"), &content);
        assert_eq!(fs::read_dir(site.path("")).unwrap().count(), 0, "a marker is left");
    }
}

#[test]
fn file_that_is_removed_while_open_leaves_nothing_and_frees_its_name() {
    let (site, content) = (Site::new(1), noise(1, M));
    lazy(&site, "f", 1).run(|rank| {
        rank.write(at(0, M), &content);
        rank.file.sync().unwrap();
        fs::remove_file(site.path("f")).unwrap();
        site.create("f", 2, 10);
        rank.check(at(0, M), &content);
    });
    assert_eq!((site.flash_bytes(""), site.content("f")), (0, noise(2, 10)));
    assert_eq!(fs::read_dir(site.path("")).unwrap().count(), 1, "a marker is left");
}

#[test]
fn hard_link_in_another_directory_leads_to_the_data() {
    for (linked_first, deleted) in [(true, false), (false, true), (false, false)] {
        let (site, content) = (Site::new(1), noise(1, M));
        let link = || fs::hard_link(site.path("f"), site.path("../link")).unwrap();
        lazy(&site, "f", 1).run(|rank| {
            rank.write(at(0, M), &content);
            linked_first.then(link);
        });
        (!linked_first).then(link);
        deleted.then(|| delete(&site, "f").unwrap());
        // Only an extended attribute can lead an open with no flash from such a link.
        let probe =
            rustix::fs::setxattr(site.path(""), "user.probe", b"", rustix::fs::XattrFlags::empty());
        let job = site.job("../link", 1);
        let needs_flash = probe.is_err() && !linked_first && !deleted;
        assert_whole(if needs_flash { job } else { job.set("ssd_dirs", "none") }, &content);
    }
}

#[test]
fn opens_in_one_process_stay_in_step_across_a_rename() {
    let (site, content, opens) = (Site::new(0), noise(1, M), Default::default());
    let open = |name| {
        let mut rank = site.job(name, 1).open(&ThreadComm::world(1)[0]).unwrap();
        rank.file.join(&opens);
        rank
    };
    let first = open("f");
    rename(&site, "f", "g");
    let second = open("g");
    first.write(at(0, 100), &content);
    second.check(at(0, 100), &content);
    first.file.close().and(second.file.close()).unwrap();
}

#[test]
fn jobs_write_one_file_at_once_however_their_ssd_dirs_are_ordered_spelt_or_shared() {
    for (drain, second) in ["sync", "lazy"].into_iter().flat_map(|drain| {
        ["ssd1,ssd0", "ssd1", "ssd1,ssd2", "ssd2", "link/../link,./ssd0/"].map(|it| (drain, it))
    }) {
        let (site, content) = (Site::new(3), noise(1, 4 * M));
        std::os::unix::fs::symlink("ssd1", site.root.path().join("link")).unwrap();
        let job = |names: &str| {
            let root = site.root.path().display();
            let dirs: Vec<_> = names.split(',').map(|name| format!("{root}/{name}")).collect();
            let job = site.job("f", 1).set("admit", "all").set("memory", "64K");
            job.set("drain", drain).set("ssd_dirs", &dirs.join(","))
        };
        job("ssd0,ssd1").run(|one| {
            job(second).run(|other| {
                for step in [0, 2] {
                    one.write(at(step * M, M), &content);
                    other.write(at((step + 1) * M, M), &content);
                    one.file.sync().and(other.file.sync()).unwrap();
                }
            });
        });
        assert_whole(site.job("f", 1), &content);
    }
}

#[test]
fn clean_data_serves_another_order_of_ssd_dirs_and_another_name() {
    let site = Site::new(2);
    let content = site.create("f", 1, M);
    fs::hard_link(site.path("f"), site.path("g")).unwrap();
    let job = |name| site.job(name, 1).set("admit", "all").set("lift", "off");
    read_scattered(&job("f"), &content);
    let reversed = format!("{},{}", site.ssd[1].display(), site.ssd[0].display());
    assert_eq!(read_scattered(&job("g").set("ssd_dirs", &reversed), &content).get("home_read"), 0);
}
