//! The SSD tier under `drain=sync`: routing, clean data across jobs, and capacity.

use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;

use crate::site::*;

/// Reads all of `content` in small scattered requests, which are critical.
pub fn read_scattered(job: &Job, content: &[u8]) -> Stats {
    job.clone().read_only().run(|rank| {
        rank.let_a_tick_pass();
        rank.scattered(content.len()).into_iter().for_each(|place| rank.check(place, content))
    })
}

fn write_scattered(job: Job, content: &[u8]) -> Stats {
    job.set("memory", "64K").run(|rank| {
        rank.scattered(content.len()).into_iter().for_each(|place| rank.write(place, content))
    })
}

#[test]
fn small_scattered_writes_go_by_flash_and_large_ones_do_not() {
    let (site, content) = (Site::new(4), noise(1, 8 * M));
    let small = write_scattered(site.job("small", 4), &content);
    assert!(small.get("flash_written") > 4 * M);
    assert!((4 * M..=small.get("flash_written")).contains(&small.get("drained")));
    assert_same(&site.content("small"), &content);

    let large = site.job("large", 1).run(|rank| rank.write(at(0, 8 * M), &content));
    assert!(large.get("flash_written") < M);
    assert_eq!(
        write_scattered(site.job("none", 4).set("admit", "none"), &content).get("flash_written"),
        0
    );
    assert_eq!(site.files_on(0, ".journal").len(), 0, "a drained file leaves only clean data");
}

#[test]
fn full_tier_drains_and_is_used_again() {
    let (site, content) = (Site::new(4), noise(1, 8 * M));
    let stats = write_scattered(site.job("f", 2).set("ssd_capacity", "1M"), &content);
    assert!(stats.get("flash_written") > 2 * M);
    assert_same(&site.content("f"), &content);
}

#[test]
fn layouts_really_place_data_on_their_servers() {
    for (layout, expected) in [
        ("1dh", [true; 4]),
        ("1dv", [false, true, false, false]),
        ("2d", [false, false, true, true]),
    ] {
        let (site, content) = (Site::new(4), noise(1, M));
        let job =
            site.job("f", 2).set("ssd_layout", layout).set("admit", "all").set("drain", "lazy");
        job.run(|rank| rank.write(at(0, rank.number * M), &content));
        assert_eq!(
            [0, 1, 2, 3].map(|server| site.bytes_on(server, ".log") > 0),
            expected,
            "{layout}"
        );
    }
}

#[test]
fn next_job_reads_critical_data_from_flash_with_any_number_of_ranks() {
    let site = Site::new(4);
    let content = site.create("f", 1, 6 * M);
    let kept = read_scattered(&site.job("f", 4), &content).get("flash_written");
    assert!(kept > 5 * M);
    let second = read_scattered(&site.job("f", 3), &content);
    // A block may have been copied twice, and is read once.
    assert!(second.get("flash_read") >= kept.min(6 * M) && second.get("home_read") <= M);
}

#[test]
fn metadata_stays_under_one_percent() {
    let site = Site::new(1);
    let content = site.create("f", 1, 32 * M);
    read_scattered(&site.job("f", 1), &content);
    let logs = site.flash_bytes(".log");
    assert!(logs > 30 * M && (site.flash_bytes("") - logs) * 100 < logs);
}

#[test]
fn outside_change_right_after_close_is_never_served_stale() {
    let site = Site::new(1);
    let mut content = site.create("f", 1, M);
    let file = std::fs::File::options().write(true).open(site.path("f")).unwrap();
    for seed in 2..12 {
        assert!(read_scattered(&site.job("f", 1), &content).get("flash_written") > 0);
        // Neither the size nor the modification time gives it away.
        let modified = file.metadata().unwrap().modified().unwrap();
        content = noise(seed, M);
        file.write_all_at(&content, 0).and_then(|()| file.set_modified(modified)).unwrap();
    }
}

#[test]
fn extents_that_went_stale_are_fetched_again_while_the_program_is_quiet() {
    let site = Site::new(1);
    let kept = read_scattered(&site.job("f", 1), &site.create("f", 1, M)).get("flash_written");
    let (stale, content) = (site.files_on(0, ".log"), site.create("f", 2, M));
    let stats = site.job("f", 1).read_only().run(|_| {
        let fetched = |file: &PathBuf| {
            !stale.contains(file)
                && std::fs::read(file)
                    .is_ok_and(|log| log.windows(64).any(|bytes| bytes == &content[M - 64..]))
        };
        wait_until(|| site.files_on(0, ".log").iter().any(fetched));
    });
    assert_eq!(stats.get("flash_written"), kept);
    assert_eq!(read_scattered(&site.job("f", 1), &content).get("home_read"), M - kept);
}

#[test]
fn rebuilder_drains_while_the_job_runs() {
    let (site, content) = (Site::new(2), noise(1, 2 * M));
    let stats = site.job("f", 1).set("admit", "all").run(|rank| {
        rank.write(at(0, 2 * M), &content);
        wait_until(|| site.content("f") == content);
    });
    assert_eq!(stats.get("drained"), 2 * M);
}

#[test]
fn outside_change_is_seen_at_sync() {
    let site = Site::new(1);
    let old = site.create("f", 1, M);
    read_scattered(&site.job("f", 1), &old);
    site.job("f", 1).run(|rank| {
        rank.check(at(0, M), &old);
        let new = site.create("f", 2, M / 2);
        rank.file.sync().unwrap();
        assert_same(&rank.try_read(at(0, M)).unwrap(), &new);
    });
}

#[test]
fn damaged_or_missing_clean_data_is_read_from_home() {
    let delete = |path: &std::path::Path| std::fs::remove_file(path).unwrap();
    for (suffix, harm) in [
        (".log", damage as fn(&_)),
        (".log", delete),
        (".mdb", damage),
        (".mdb", delete),
        (".json", delete),
    ] {
        let site = Site::new(1);
        let content = site.create("f", 1, M);
        read_scattered(&site.job("f", 1), &content);
        harm(&site.files_on(0, suffix)[0]);
        assert!(read_scattered(&site.job("f", 1), &content).get("home_read") > 0, "{suffix}");
    }
}

#[test]
fn least_recently_used_file_makes_room() {
    let site = Site::new(2);
    let content = ["a", "b", "c"].map(|name| site.create(name, 1, 2 * M))[0].clone();
    let read = |name| {
        // File times order the segments, and move in ticks.
        std::thread::sleep(std::time::Duration::from_millis(20));
        let stats = read_scattered(&site.job(name, 1).set("ssd_capacity", "5M"), &content);
        assert!(site.flash_bytes("") <= 5 * M);
        stats.get("home_read")
    };
    for name in ["a", "b", "a", "c"] {
        read(name);
    }
    assert!(read("a") < M / 8 && read("c") < M / 8 && read("b") > M);
}

#[test]
fn capacity_holds_across_jobs_that_run_at_once() {
    let (site, content) = (Site::new(1), noise(1, 3 * M));
    let job =
        |name| site.job(name, 1).set("ssd_capacity", "4M").set("admit", "all").set("drain", "lazy");
    let fill = |rank: &Rank| {
        rank.write(at(0, 3 * M), &content);
        rank.file.sync().unwrap();
        assert!(site.flash_bytes("") <= 4 * M);
    };
    job("a").run(|outer| {
        fill(outer);
        job("b").run(fill);
    });
    for name in ["a", "b"] {
        site.job(name, 1).run(|rank| rank.check(at(0, 3 * M), &content));
    }
}

#[test]
fn area_is_private_and_a_planted_link_is_refused() {
    let (site, content) = (Site::new(2), noise(1, 2 * M));
    let elsewhere = site.root.path().join("elsewhere");
    std::fs::create_dir(&elsewhere).unwrap();
    let area = format!("slacache-{}", rustix::process::geteuid().as_raw());
    std::os::unix::fs::symlink(&elsewhere, site.ssd[0].join(&area)).unwrap();
    site.job("f", 1)
        .set("admit", "all")
        .set("drain", "lazy")
        .run(|rank| rank.write(at(0, 2 * M), &content));
    assert_eq!(std::fs::read_dir(&elsewhere).unwrap().count(), 0);
    assert_eq!(site.bytes_on(1, ".log"), 2 * M);
    assert_eq!(site.ssd[1].join(area).metadata().unwrap().permissions().mode() & 0o777, 0o700);
}

/// The tables have room for 131,072 extents.
#[test]
fn full_tables_are_drained_and_used_again() {
    let (site, pieces) = (Site::new(1), 150_000);
    let content = noise(1, 2 * pieces);
    let job = site.job("f", 1).set("admit", "all").set("drain", "lazy");
    let stats = job.run(|rank| rank.write(vector(0, 1, 2, pieces), &content));
    assert!(stats.get("drained") > 100_000 && stats.get("flash_written") > 100_000);
    site.job("f", 1).run(|rank| rank.check(vector(0, 1, 2, pieces), &content));
}
