//! `drain=lazy`, and recovery.

use std::io::Write;
use std::os::unix::fs::MetadataExt;

use slacache::settings::Sources;

use crate::site::*;

pub fn lazy(site: &Site, name: &str, ranks: usize) -> Job {
    site.job(name, ranks).set("drain", "lazy").set("admit", "all")
}

/// Leaves all of a new file on flash.
pub fn leave_undrained(site: &Site, name: &str) -> Vec<u8> {
    let content = noise(1, M);
    lazy(site, name, 1).run(|rank| rank.write(at(0, M), &content));
    assert_eq!(site.content(name).len(), 0);
    content
}

pub fn open_error(job: Job) -> String {
    job.try_run(|_| {}).err().expect("the open fails").message
}

#[test]
fn every_open_sees_undrained_data_whatever_its_settings() {
    let jobs: [fn(&Site) -> Job; 5] = [
        |site| lazy(site, "f", 2).read_only(),
        |site| site.job("f", 1).read_only(),
        |site| site.job("f", 1).set("ssd_dirs", "none"),
        |site| lazy(site, "f", 1).set("ssd_dirs", site.ssd[1].to_str().unwrap()),
        |site| site.job("f", 2).hosts(2),
    ];
    for job in jobs {
        let site = Site::new(2);
        let content = leave_undrained(&site, "f");
        job(&site).run(|rank| {
            assert_eq!(rank.file.size().unwrap(), M as u64);
            rank.check(at(0, M), &content);
        });
        site.job("f", 1).run(|_| {});
        assert_same(&site.content("f"), &content);
        assert_eq!(std::fs::read_dir(site.path("")).unwrap().count(), 1, "the marker is gone");
    }
}

#[test]
fn last_overwrite_wins_across_ranks_tiers_and_jobs() {
    let (site, mut expected) = (Site::new(2), noise(0, 2 * M));
    let mut random = fastrand::Rng::with_seed(7);
    lazy(&site, "f", 1).run(|rank| rank.write(at(0, 2 * M), &expected));
    for (seed, admit) in [(1, "all"), (2, "none"), (3, "selective"), (4, "all")] {
        let steps: Vec<_> = (0..12)
            .map(|step| {
                (
                    random.usize(..M),
                    random.usize(1..M >> (step % 8)),
                    noise(seed * 20 + step, 2 * M),
                )
            })
            .collect();
        lazy(&site, "f", 3).set("admit", admit).set("ssd_capacity", "5M").run(|rank| {
            for (step, (offset, len, content)) in steps.iter().enumerate() {
                if step % 3 == rank.number {
                    rank.write(at(*offset, *len), content);
                    rank.file.sync().unwrap();
                }
                rank.barrier();
            }
        });
        for (offset, len, content) in steps {
            expected[offset..offset + len].copy_from_slice(&content[offset..offset + len]);
        }
    }
    site.job("f", 1).run(|_| {});
    assert_same(&site.content("f"), &expected);
}

#[test]
fn signature_of_a_netcdf_file_goes_home_and_the_rest_stays() {
    for hosts in [1, 2] {
        let (site, content) = (Site::new(1), [b"CDF\x05", &noise(1, M - 4)[..]].concat());
        lazy(&site, "f", 2).hosts(hosts).run(|rank| rank.write(at(0, rank.number * M), &content));
        assert_eq!(site.content("f"), content[..8]);
        site.job("f", 1).run(|_| {});
        assert_same(&site.content("f"), &content);
    }
}

#[test]
fn torn_tails_are_ignored() {
    let site = Site::new(1);
    let content = leave_undrained(&site, "f");
    for file in [".journal", ".log"].map(|suffix| site.files_on(0, suffix).remove(0)) {
        std::fs::File::options().append(true).open(file).unwrap().write_all(&noise(9, 61)).unwrap();
    }
    let longer = [content, noise(2, K)].concat();
    lazy(&site, "f", 1).run(|rank| rank.write(at(M, K), &longer));
    site.job("f", 1).run(|_| {});
    assert_same(&site.content("f"), &longer);
}

#[test]
fn damaged_undrained_data_is_an_error_that_names_the_range_and_the_rest_gets_home() {
    let site = Site::new(1);
    let mut content = leave_undrained(&site, "f");
    damage(&site.files_on(0, ".log")[0]);
    let error = open_error(site.job("f", 1));
    assert!(error.contains("bytes 524288..532480") && error.contains("checksum"), "{error}");
    content[512 * K..520 * K].fill(0);
    assert_same(&site.content("f"), &content);
    assert_eq!(open_error(site.job("f", 1)), error, "the loss is not forgotten");
}

#[test]
fn damaged_journal_is_an_error() {
    let site = Site::new(1);
    leave_undrained(&site, "f");
    damage(&site.files_on(0, ".journal")[0]);
    for job in [lazy(&site, "f", 1), site.job("f", 1)] {
        assert!(open_error(job).contains("journal: damaged"));
    }
}

#[test]
fn home_changed_behind_undrained_data_fails_the_open_and_keeps_both() {
    let site = Site::new(1);
    leave_undrained(&site, "f");
    let theirs = site.create("f", 2, 10);
    let error = open_error(site.job("f", 2));
    assert!(error.contains("--force") && error.contains("--discard"), "{error}");
    assert_eq!((site.content("f"), site.flash_bytes(".log")), (theirs, M));
}

#[test]
fn damaged_undrained_data_fails_its_reads_and_each_drain_but_no_write() {
    let site = Site::new(1);
    let content = [leave_undrained(&site, "f"), noise(2, K)].concat();
    damage(&site.files_on(0, ".log")[0]);
    lazy(&site, "f", 1).run(|rank| {
        assert!(rank.try_read(at(512 * K, K)).unwrap_err().message.contains("checksum"));
        rank.write(at(M, K), &content);
        rank.check(at(M, K), &content);
        // New bytes in its place end the loss.
        rank.write(at(512 * K, 8 * K), &content);
    });
    site.job("f", 1).run(|_| {});
    assert_same(&site.content("f"), &content);
}

#[test]
fn unreachable_flash_is_an_error_that_names_the_host() {
    let site = Site::new(1);
    leave_undrained(&site, "f");
    std::fs::rename(&site.ssd[0], site.root.path().join("unplugged")).unwrap();
    let error = open_error(site.job("f", 1));
    assert!(error.contains(&format!("host {}", slacache::comm::Host::name())), "{error}");
}

#[test]
fn marker_of_a_removed_file_does_not_stop_the_next_with_its_inode() {
    let site = Site::new(1);
    leave_undrained(&site, "f");
    site.create("g", 2, 10);
    let marker = |name| {
        site.path(&format!(".slacache-undrained-{}", site.path(name).metadata().unwrap().ino()))
    };
    std::fs::rename(marker("f"), marker("g")).unwrap();
    std::fs::remove_dir_all(&site.ssd[0]).unwrap();
    site.job("g", 1).run(|rank| assert_eq!(rank.file.size().unwrap(), 10));
    assert!(!marker("g").exists());
}

#[test]
fn read_only_open_can_drain_what_it_adopted() {
    let site = Site::new(1);
    let content = leave_undrained(&site, "f");
    lazy(&site, "f", 1).read_only().run(|_| {
        // A second open has the owner drain.
        site.job("f", 1).read_only().run(|_| assert_same(&site.content("f"), &content));
    });
}

#[test]
fn newer_format_is_refused_by_name_and_left_untouched() {
    let site = Site::new(1);
    leave_undrained(&site, "f");
    let manifest = site.files_on(0, ".json").remove(0);
    std::fs::write(&manifest, r#"{"version": 3, "anything": "else"}"#).unwrap();
    let files = || {
        site.files_on(0, "")
            .into_iter()
            .map(|file| (std::fs::read(&file).unwrap(), file))
            .collect::<Vec<_>>()
    };
    let before = files();
    assert!(open_error(site.job("f", 1)).contains("format version 3"));
    assert!(files() == before);
}

#[test]
fn second_open_beside_a_live_job_sees_its_synced_data() {
    let (site, content) = (Site::new(1), noise(1, M));
    lazy(&site, "f", 1).run(|owner| {
        owner.write(at(0, M / 2), &content);
        owner.file.sync().unwrap();
        lazy(&site, "f", 1).run(|guest| {
            guest.check(at(0, M / 2), &content);
            owner.write(at(M / 2, M / 2), &content);
            owner.file.sync().and(guest.file.sync()).unwrap();
            guest.check(at(0, M), &content);
        });
    });
}

#[test]
fn delete_takes_the_undrained_data_along() {
    let site = Site::new(1);
    leave_undrained(&site, "f");
    slacache::file::delete(&site.path("f"), &Sources::default()).unwrap();
    assert_eq!((site.flash_bytes(""), std::fs::read_dir(site.path("")).unwrap().count()), (0, 0));
    site.job("f", 1).run(|rank| assert_eq!(rank.file.size().unwrap(), 0));
}

/// The sample holds `abcdefghij` at offset 0, overwritten by `XY` at offset 4.
#[test]
fn stored_sample_of_format_one_opens_whole() {
    let (site, samples) =
        (Site::new(1), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1"));
    leave_undrained(&site, "f");
    let own = site.files_on(0, ".json").remove(0);
    let sample = |suffix| std::fs::read(format!("{samples}/sample.{suffix}")).unwrap();
    for suffix in ["0.log", "1.journal"] {
        std::fs::write(own.with_extension(suffix), sample(suffix)).unwrap();
    }
    // Only what names this machine's files is filled in.
    let (metadata, mut manifest) = (
        site.path("f").metadata().unwrap(),
        serde_json::from_slice::<serde_json::Value>(&sample("json")).unwrap(),
    );
    manifest["home"] = site.path("f").to_str().into();
    manifest["areas"][0] = own.parent().unwrap().to_str().into();
    let stamp = &mut manifest["content"]["undrained"]["stamp"];
    stamp["inode"] = metadata.ino().into();
    stamp["modified"] = (metadata.mtime() * 1_000_000_000 + metadata.mtime_nsec()).into();
    std::fs::write(own, manifest.to_string()).unwrap();
    site.job("f", 1).run(|_| {});
    assert_eq!(site.content("f"), b"abcdXYghij");
}
