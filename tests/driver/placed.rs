//! Placed files: their life, and what damage, forgery and odd names do to them.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use slacache::error::Kind;
use slacache::settings::Sources;
use slacache::store::placed::Found;

use crate::site::*;
use crate::tool::{fails, succeeds};

/// Flash alone, both tiers from an odd offset, and then the disks alone.
const PLAN: &str = "# caf\u{e9}\nversion = 1\ndisks = 3\nflash = 2\nregions = [\n\
    { start = 0, disk_stripe = 0, flash_stripe = '8K' },\n\
    { start = 100001, disk_stripe = '12K', flash_stripe = '40K' },\n\
    { start = '1M', disk_stripe = '64K', flash_stripe = 0 },\n]\n";

fn planned_as(site: &Site, plan: &[u8], name: &str, ranks: usize) -> Job {
    let path = site.root.path().join("plan");
    fs::write(&path, plan).unwrap();
    let disks = [0, 1, 2].map(|disk| format!("{}/hdd {disk}:", site.root.path().display()));
    disks.iter().for_each(|disk| fs::create_dir_all(disk).unwrap());
    site.job(name, ranks).set("layout", path.to_str().unwrap()).set("hdd_dirs", &disks.join(","))
}

fn planned(site: &Site, name: &str, ranks: usize) -> Job {
    planned_as(site, PLAN.as_bytes(), name, ranks)
}

fn fill(job: Job, seed: u64, len: usize) -> Vec<u8> {
    let content = noise(seed, len);
    job.run(|rank| rank.write(at(0, len), &content));
    content
}

pub fn place(site: &Site, name: &str, seed: u64) -> Vec<u8> {
    fill(planned(site, name, 1), seed, 2 * M)
}

/// Reads it with no word of where its parts are.
#[track_caller]
fn assert_holds(site: &Site, name: &str, content: &[u8]) {
    site.job(name, 1).set("ssd_dirs", "none").read_only().run(|rank| {
        assert_same(&rank.try_read(at(0, content.len() + 1)).unwrap(), content);
    });
}

fn open_error(site: &Site, name: &str) -> String {
    let error = site.job(name, 2).try_run(|_| {}).err().expect("the open fails");
    assert_eq!(error.kind, Kind::Io, "{error}");
    error.message
}

fn parts(site: &Site, name: &str) -> Vec<PathBuf> {
    Found::at(&site.path(name)).unwrap().expect("a placed file").description.parts().collect()
}

/// Every file of the site but the plan.
fn files(site: &Site) -> Vec<PathBuf> {
    fn below(path: PathBuf) -> Vec<PathBuf> {
        match fs::read_dir(&path) {
            Ok(entries) => entries.flat_map(|entry| below(entry.unwrap().path())).collect(),
            Err(_) => Vec::from_iter((!path.ends_with("plan")).then_some(path)),
        }
    }
    let mut files = below(site.root.path().into());
    files.sort();
    files
}

fn delete(site: &Site, name: &str) {
    slacache::file::delete(&site.path(name), &Sources::default()).unwrap();
}

fn edit(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old), "{text}");
    fs::write(path, text.replace(old, new)).unwrap();
}

fn cut(path: &Path, len: u64) {
    fs::File::options().write(true).open(path).unwrap().set_len(len).unwrap();
}

#[test]
fn bytes_go_where_the_plan_says_and_a_later_open_finds_them_with_no_settings() {
    let (site, content) = (Site::new(2), noise(1, 2 * M));
    let stats = planned(&site, "f", 4).run(|rank| {
        rank.write_all(vector(rank.number * 512, 512, 2048, K), &content);
    });
    assert_holds(&site, "f", &content);
    // The second region is seven rounds, the disks' stripes of an eighth, and the rest.
    let on_flash = 100_001 + (M - 100_001 - 8 * 36 * K);
    assert_eq!(stats.get("flash_written"), on_flash);
    assert_eq!(stats.get("home_written"), 2 * M - on_flash);
    let second_flash_part = fs::read(&parts(&site, "f")[4]).unwrap();
    assert_same(&second_flash_part[4 * K..12 * K], &content[8 * K..16 * K]);
    assert!(String::from_utf8(site.content("f")).unwrap().contains("slacache export"));
}

#[test]
fn ranks_on_several_hosts_share_a_placed_file() {
    let (site, content) = (Site::new(2), noise(1, 3 * M));
    planned(&site, "f", 3).hosts(3).run(|rank| {
        rank.write_all(vector(rank.number * K, K, 3 * K, K), &content);
        rank.check_all(vector((rank.number + 1) % 3 * K, K, 3 * K, K), &content);
    });
    assert_holds(&site, "f", &content);
}

#[test]
fn resizing_cuts_every_part_and_what_comes_back_is_zeros() {
    let site = Site::new(2);
    let mut content = place(&site, "f", 1);
    for size in [3 * M, M + 1, M, 500_000, 100_001, 9 * K, 0, 2 * M] {
        site.job("f", 2).run(|rank| {
            rank.file.resize(size as u64).unwrap();
            assert_eq!(rank.file.size().unwrap(), size as u64);
            rank.file.sync().unwrap();
        });
        content.resize(size, 0);
        assert_holds(&site, "f", &content);
    }
}

#[test]
fn delete_removes_the_parts_with_the_last_name() {
    let site = Site::new(2);
    let content = place(&site, "f", 1);
    fs::hard_link(site.path("f"), site.path("second")).unwrap();
    std::os::unix::fs::symlink("second", site.path("link")).unwrap();
    delete(&site, "f");
    assert_holds(&site, "link", &content);
    delete(&site, "link");
    assert_holds(&site, "second", &content);
    succeeds(&site, &["delete", "second"]);
    assert_eq!(files(&site), [""; 0].map(PathBuf::from));
}

#[test]
fn renamed_file_keeps_its_data_even_where_the_disks_share_lies_beside_it() {
    let site = Site::new(2);
    fs::create_dir(site.path("old")).unwrap();
    let content = fill(planned(&site, "old/f", 1).set("hdd_dirs", "none"), 1, 2 * M);
    assert_eq!(parts(&site, "old/f")[0].parent(), Some(&*site.path("old")));
    fs::rename(site.path("old/f"), site.path("g")).unwrap();
    assert_holds(&site, "g", &content);
    fs::rename(site.path("g"), site.path("old/h")).unwrap();
    fs::rename(site.path("old"), site.path("new")).unwrap();
    assert_holds(&site, "new/h", &content);
    delete(&site, "new/h");
    assert_eq!(files(&site).len(), 0);
}

#[test]
fn directory_with_an_odd_name_is_found_again() {
    let site = Site::new(2);
    let odd = site.path("").join(OsStr::from_bytes(b"caf\xe9 \"a\":\n'''b\\"));
    fs::create_dir(&odd).unwrap();
    std::os::unix::fs::symlink(&odd, site.path("odd")).unwrap();
    let content = fill(planned(&site, "odd/f", 1).set("hdd_dirs", "none"), 1, 2 * M);
    fs::rename(site.path("odd/f"), site.path("g")).unwrap();
    assert_holds(&site, "g", &content);
}

#[test]
fn path_too_long_for_the_parts_is_refused_by_name_and_leaves_nothing() {
    let site = Site::new(2);
    let room = 4080 - site.path("").as_os_str().len();
    let deep: String =
        (1..=room).map(|at| if at % 200 == 1 && at > 1 { '/' } else { 'd' }).collect();
    fs::create_dir_all(site.path(&deep)).unwrap();
    let error = planned(&site, &format!("{deep}/f"), 1).try_run(|_| {}).err().unwrap();
    assert!(error.kind == Kind::BadFile && error.message.contains("too long"), "{error}");
    assert_eq!(files(&site).len(), 0);
}

#[test]
fn part_that_is_missing_emptied_swapped_or_cut_is_an_error_that_names_it() {
    let harms: [fn(&[PathBuf]); 4] = [
        |parts| fs::remove_file(&parts[3]).unwrap(),
        |parts| cut(&parts[3], 0),
        |parts| _ = fs::copy(&parts[4], &parts[3]).unwrap(),
        |parts| cut(&parts[3], 20_000),
    ];
    for harm in harms {
        let site = Site::new(2);
        planned(&site, "f", 1).run(|rank| {
            rank.write(at(0, M), &noise(1, M));
            rank.file.sync().unwrap();
        });
        let parts = parts(&site, "f");
        harm(&parts);
        for message in [open_error(&site, "f"), fails(&site, &["export", "f"])] {
            assert!(message.contains(parts[3].to_str().unwrap()), "{message}");
        }
    }
}

#[test]
fn part_that_lost_unsynced_bytes_costs_a_warning_and_not_the_synced_ones() {
    let (site, content) = (Site::new(2), noise(1, 2 * M));
    planned(&site, "f", 1).run(|rank| {
        rank.write(at(0, M), &content);
        rank.file.sync().unwrap();
        rank.write(at(M, M), &content);
    });
    let part = parts(&site, "f").remove(0);
    cut(&part, part.metadata().unwrap().len() - 1);
    let output = crate::tool::tool(&site, &["export", "f"]);
    let warning = String::from_utf8(output.stderr).unwrap();
    assert!(warning.contains(part.to_str().unwrap()) && warning.contains("shorter"), "{warning}");
    assert_same(&site.content("f")[..M], &content[..M]);
}

#[test]
fn flash_parts_stay_within_the_capacity_and_are_never_evicted() {
    let site = Site::new(2);
    let job = |name| planned(&site, name, 1).set("ssd_capacity", "1M");
    let contents = [fill(job("a"), 1, 2 * M), fill(job("b"), 2, 2 * M)];
    let headers = 4 * 4 * K;
    assert!((M - 80 * K..=M + headers).contains(&site.flash_bytes(".part")));
    let cached = site.job("c", 1).set("ssd_capacity", "1M");
    crate::flash::read_scattered(&cached, &site.create("c", 3, M));
    assert!(site.flash_bytes(".part") + site.flash_bytes(".log") <= M + headers);
    succeeds(&site, &["evict"]);
    assert_holds(&site, "a", &contents[0]);
    assert_holds(&site, "b", &contents[1]);
}

#[test]
fn file_that_exists_stays_what_it_is() {
    let site = Site::new(2);
    let content = site.create("ordinary", 1, 1000);
    planned(&site, "ordinary", 2).run(|rank| rank.check(at(0, 1000), &content));
    assert_eq!(files(&site), [site.path("ordinary")]);
}

#[test]
fn jobs_that_create_one_file_at_once_share_it() {
    let (site, content) = (Site::new(2), noise(1, 4 * 300 * K));
    let job = planned(&site, "f", 1);
    std::thread::scope(|scope| {
        for share in (0..4).map(|index| at(index * 300 * K, 300 * K)) {
            let (job, content) = (&job, &content);
            scope.spawn(move || job.run(|rank| rank.write(share.clone(), content)));
        }
    });
    assert_holds(&site, "f", &content);
    assert_eq!(files(&site).len(), 1 + 5);
}

#[test]
fn plan_gives_the_same_file_however_it_was_saved() {
    let windows = format!("\u{feff}{}", PLAN.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = PLAN.chars().map(|c| c as u8).collect();
    let lens = |plan: &[u8]| {
        let site = Site::new(2);
        fill(planned_as(&site, plan, "f", 1), 1, 2 * M);
        parts(&site, "f").iter().map(|part| part.metadata().unwrap().len()).collect::<Vec<_>>()
    };
    for saved in [windows.as_bytes(), &utf16, &latin1] {
        assert_eq!(lens(saved), lens(PLAN.as_bytes()));
    }
}

#[test]
fn plan_that_is_bad_or_does_not_fit_fails_every_rank_and_creates_nothing() {
    let site = Site::new(2);
    let refused = |job: Job, expected: &str| {
        let error = job.try_run(|_| {}).err().expect("the open fails");
        assert!(error.message.contains(expected), "{error}");
        assert_eq!(files(&site).len(), 0);
    };
    refused(planned_as(&site, &vec![b'#'; M + 1], "f", 2), "larger than the limit of 1M");
    refused(planned_as(&site, &PLAN.as_bytes()[..100], "f", 2), "plan: line 6");
    refused(planned_as(&site, b"", "f", 2), "missing field `version`");
    refused(planned(&site, "f", 2).set("layout", "/no/plan"), "layout: cannot read /no/plan");
    refused(planned(&site, "f", 2).set("ssd_dirs", "none"), "needs 2 of ssd_dirs, which names 0");
    refused(planned(&site, "f", 2).set("hdd_dirs", "/a"), "needs 3 of hdd_dirs, which names 1");
    refused(planned(&site, "f", 2).set("hdd_dirs", "/no/a,/no/b,/no/c"), "/no/a");
}

#[test]
fn copy_of_a_description_can_neither_change_nor_remove_the_original() {
    let site = Site::new(2);
    let content = place(&site, "f", 1);
    let copy = || fs::copy(site.path("f"), site.path("copy")).unwrap();
    copy();
    assert!(open_error(&site, "copy").contains("copy of the description"));
    assert!(fails(&site, &["export", "copy"]).contains("--copied"));
    delete(&site, "copy");
    copy();
    succeeds(&site, &["export", "--copied", "copy"]);
    assert_same(&site.content("copy"), &content);
    assert_holds(&site, "f", &content);
}

#[test]
fn forged_description_reaches_no_other_file() {
    fn id(part: &Path) -> String {
        part.file_name().unwrap().to_str().unwrap()["slacache-".len()..][..32].into()
    }
    type Forge = fn(forged: &Path, own: &[PathBuf], victims: &[PathBuf], bystander: &Path);
    let forgeries: [Forge; 7] = [
        |forged, own, victims, _| edit(forged, &id(&own[0]), &id(&victims[0])),
        |forged, own, _, _| edit(forged, &id(&own[0]), "../../../home/bystander/././././"),
        |forged, _, _, _| edit(forged, "\"40K\"", "\"44K\""),
        |_, own, _, bystander| {
            fs::remove_file(&own[0]).unwrap();
            std::os::unix::fs::symlink(bystander, &own[0]).unwrap();
        },
        |_, own, _, bystander| {
            fs::remove_file(&own[0]).unwrap();
            fs::hard_link(bystander, &own[0]).unwrap();
        },
        |_, own, victims, _| {
            fs::remove_file(&own[0]).unwrap();
            fs::hard_link(&victims[0], &own[0]).unwrap();
        },
        |_, own, _, _| {
            fs::remove_file(&own[0]).unwrap();
            rustix::fs::mkfifoat(rustix::fs::CWD, &own[0], 0o600.into()).unwrap();
        },
    ];
    for forge in forgeries {
        let site = Site::new(2);
        let (content, bystander) = (place(&site, "victim", 1), site.create("bystander", 2, M));
        place(&site, "f", 3);
        forge(
            &site.path("f"),
            &parts(&site, "f"),
            &parts(&site, "victim"),
            &site.path("bystander"),
        );
        assert!(open_error(&site, "f").contains("placed file"));
        fails(&site, &["export", "f", "loot"]);
        fails(&site, &["export", "f"]);
        delete(&site, "f");
        assert!(!site.path("loot").exists());
        assert_holds(&site, "victim", &content);
        assert_same(&site.content("bystander"), &bystander);
    }
}

#[test]
fn description_of_another_owner_is_refused_even_as_a_copy() {
    let site = Site::new(2);
    place(&site, "f", 1);
    // Only root can give a file away.
    if std::os::unix::fs::chown(site.path("f"), Some(12345), None).is_ok() {
        assert!(fails(&site, &["export", "--copied", "f"]).contains("of user 12345"));
    }
    assert!(parts(&site, "f").iter().all(|part| part.metadata().unwrap().mode() & 0o077 == 0));
}

#[test]
fn export_copies_or_replaces_and_keeps_the_permissions() {
    let site = Site::new(2);
    let mut content = place(&site, "f", 1);
    content.resize(40 * M, 0);
    site.job("f", 1).run(|rank| rank.file.resize(40 << 20).unwrap());
    fs::set_permissions(site.path("f"), fs::Permissions::from_mode(0o640)).unwrap();
    succeeds(&site, &["export", "slacache:f", "copy"]);
    assert!(fails(&site, &["export", "f", "copy"]).contains("exists"));
    assert_holds(&site, "f", &content);
    succeeds(&site, &["export", "f"]);
    assert!(succeeds(&site, &["export", "f"]).contains("ordinary file already"));
    assert_eq!(files(&site), ["copy", "f"].map(|name| site.path(name)));
    for name in ["copy", "f"] {
        assert_same(&site.content(name), &content);
        let metadata = site.path(name).metadata().unwrap();
        assert_eq!(metadata.mode() & 0o777, 0o640);
        assert!(metadata.blocks() * 512 < 4 << 20, "the hole was filled");
    }
}

#[test]
fn export_does_not_replace_a_file_that_a_job_has_open() {
    let (site, content) = (Site::new(2), noise(1, M));
    planned(&site, "f", 1).run(|rank| {
        assert!(fails(&site, &["export", "f"]).contains("in use"));
        rank.write(at(0, M), &content);
    });
    assert_holds(&site, "f", &content);
}

#[test]
fn export_stopped_after_its_rename_is_finished_by_the_next() {
    let site = Site::new(2);
    let content = place(&site, "f", 1);
    succeeds(&site, &["export", "f", "whole"]);
    let spare = format!(".slacache-export-{:016x}.old", xxhash_rust::xxh3::xxh3_64(b"f"));
    fs::hard_link(site.path("f"), site.path(&spare)).unwrap();
    fs::rename(site.path("whole"), site.path("f")).unwrap();
    succeeds(&site, &["export", "f"]);
    assert_eq!(files(&site), [site.path("f")]);
    assert_same(&site.content("f"), &content);
}

#[test]
fn export_killed_at_any_moment_loses_nothing_and_the_next_tidies_up() {
    let kills =
        std::env::var("SLACACHE_TEST_EXPORT_KILLS").map_or(30, |text| text.parse().unwrap());
    let site = Site::new(2);
    place(&site, "f", 0);
    let start = Instant::now();
    succeeds(&site, &["export", "f"]);
    let (usual, mut interrupted) = (start.elapsed(), 0);
    for seed in 1..=kills {
        delete(&site, "f");
        let content = place(&site, "f", seed);
        let mut export = Command::new(env!("CARGO_BIN_EXE_slacache"));
        let mut child =
            export.arg("export").arg(site.path("f")).stdout(Stdio::null()).spawn().unwrap();
        std::thread::sleep(usual.mul_f64(fastrand::Rng::with_seed(seed).f64()));
        child.kill().unwrap();
        interrupted += usize::from(!child.wait().unwrap().success());
        assert_holds(&site, "f", &content);
        succeeds(&site, &["export", "f"]);
        assert_same(&site.content("f"), &content);
        assert_eq!(files(&site), [site.path("f")], "seed {seed}");
    }
    assert!(interrupted > 0);
}

/// The sample's directories are gone, so its parts are found beside it.
#[test]
fn stored_samples_of_format_1_are_read() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/placed-1");
    let site = Site::new(2);
    succeeds(&site, &["export", "--copied", samples.join("sample").to_str().unwrap(), "copy"]);
    let content: Vec<u8> = (0..9000).map(|offset| (offset % 251) as u8).collect();
    assert_same(&site.content("copy"), &content);

    let job = planned_as(&site, &fs::read(samples.join("sample.plan")).unwrap(), "f", 1);
    job.set("hdd_dirs", "none").run(|rank| rank.write(at(0, 9000), &content));
    let stored = Found::at(&samples.join("sample")).unwrap().unwrap();
    for (new, old) in parts(&site, "f").iter().zip(stored.description.parts()) {
        assert_same(&fs::read(new).unwrap()[4 * K..], &fs::read(old).unwrap()[4 * K..]);
    }
}
