//! What earlier releases stored still opens. The samples' READMEs say how they were made.
//!
//! Installing a sample uses none of the driver's code, so that a change there cannot also change
//! what the driver is given.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use crate::site::*;
use crate::tool::succeeds;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/release-b2cd13c");
const FORMAT_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-2");
const PLACED_LEN: usize = 5000;
/// Two ranks' pieces of 1000 bytes, of which one has 100 overwritten.
const UNDRAINED_BYTES: u64 = 2000;

fn sample(name: &str) -> Vec<u8> {
    fs::read(Path::new(SAMPLES).join(name)).unwrap()
}

/// What the samples' jobs wrote at `offsets`, as `pattern` in tests/programs/support.h has it.
fn pattern(offsets: Range<usize>, version: usize) -> Vec<u8> {
    offsets.map(|offset| 1 + ((offset + version) % 251) as u8).collect()
}

fn root(site: &Site) -> PathBuf {
    site.root.path().canonicalize().unwrap()
}

fn area_name() -> String {
    format!("slacache-{}", rustix::process::geteuid().as_raw())
}

/// This user's area on `server`, made if need be.
fn area(site: &Site, server: &str) -> PathBuf {
    let area = root(site).join(server).join(area_name());
    DirBuilder::new().recursive(true).mode(0o700).create(&area).unwrap();
    area
}

fn write_with_mode(path: &Path, bytes: &[u8], mode: u32) {
    let file = fs::File::options().write(true).create_new(true).mode(mode).open(path);
    file.unwrap().write_all(bytes).unwrap();
}

/// A sample's text, with the site's paths.
fn relocated(site: &Site, name: &str) -> String {
    with_paths_of(site, sample(name))
}

fn with_paths_of(site: &Site, text: Vec<u8>) -> String {
    String::from_utf8(text)
        .unwrap()
        .replace("slacache-0\"", &format!("{}\"", area_name()))
        .replace("/tmp/sample", root(site).to_str().unwrap())
}

fn born(path: &Path) -> Option<u64> {
    let time = path.metadata().unwrap().created().ok()?;
    Some(time.duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64)
}

/// Gives a stored stamp the inode and times of `path`. Its size stays.
fn restamp(stamp: &mut Value, path: &Path) {
    let metadata = path.metadata().unwrap();
    stamp["inode"] = metadata.ino().into();
    stamp["born"] = born(path).into();
    stamp["modified"] = (metadata.mtime() * 1_000_000_000 + metadata.mtime_nsec()).into();
    stamp["changed"] = (metadata.ctime() * 1_000_000_000 + metadata.ctime_nsec()).into();
}

/// The release's key: XXH3-128 of the home file's canonical path.
fn key(home: &Path) -> String {
    format!("{:032x}", xxh3_128(home.canonicalize().unwrap().as_os_str().as_bytes()))
}

/// Makes the home file `name` with `content`, and its entry from the samples `name.ssdN.*`. The name
/// is also that of the manifest's kind of content.
fn install_entry(name: &str, content: &[u8]) -> Site {
    let site = Site::new(2);
    let home = site.path(name);
    fs::write(&home, content).unwrap();
    for file in fs::read_dir(SAMPLES).unwrap() {
        let file = file.unwrap().file_name().into_string().unwrap();
        let Some(rest) = file.strip_prefix(&format!("{name}.")) else { continue };
        let (server, suffix) = rest.split_once('.').unwrap();
        let bytes = match suffix {
            "marker" => continue,
            "json" => {
                let mut manifest: Value = serde_json::from_str(&relocated(&site, &file)).unwrap();
                restamp(&mut manifest["content"][name]["stamp"], &home);
                manifest.to_string().into_bytes()
            }
            _ => sample(&file),
        };
        let path = area(&site, server).join(format!("{}.{suffix}", key(&home)));
        write_with_mode(&path, &bytes, 0o600);
    }
    site
}

/// Returns the site, and all that the file `undrained` should hold.
fn install_undrained() -> (Site, Vec<u8>) {
    let mut content = pattern(0..3000, 0);
    let site = install_entry("undrained", &content);
    let (home, first_area) = (site.path("undrained"), area(&site, "ssd0"));
    for (place, directory) in [("home", &site.path("")), ("ssd0", &first_area)] {
        let text = relocated(&site, &format!("undrained.{place}.marker"));
        let mut marker: Value = serde_json::from_str(&text).unwrap();
        marker["host"] = rustix::system::uname().nodename().to_str().unwrap().into();
        marker["entry"]["key"] = key(&home).into();
        restamp(&mut marker["file"], &home);
        restamp(&mut marker["area"], &first_area);
        let name = format!(".slacache-undrained-{}", home.metadata().unwrap().ino());
        write_with_mode(&directory.join(name), marker.to_string().as_bytes(), 0o644);
    }
    content.resize(6000, 0);
    for (offsets, version) in [(1000..2000, 1), (5000..6000, 2), (1500..1600, 3)] {
        content[offsets.clone()].copy_from_slice(&pattern(offsets, version));
    }
    (site, content)
}

/// Returns the site, and all that the file `parts` should hold.
fn install_parts() -> (Site, Vec<u8>) {
    let site = Site::new(1);
    let home = site.path("parts");
    fs::write(&home, []).unwrap();
    for file in fs::read_dir(FORMAT_2).unwrap().map(Result::unwrap) {
        let (name, bytes) =
            (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap());
        let in_area = area(&site, "ssd0").join(&name);
        match name.rsplit('.').next().unwrap() {
            "md" => {}
            "json" => {
                let mut manifest: Value =
                    serde_json::from_str(&with_paths_of(&site, bytes)).unwrap();
                restamp(&mut manifest["content"]["undrained"]["stamp"], &home);
                write_with_mode(&in_area, manifest.to_string().as_bytes(), 0o600);
            }
            "marker" => {
                let mut text = with_paths_of(&site, bytes);
                let header: Value = text.lines().next().unwrap().parse().unwrap();
                let mut stamp = header["file"].clone();
                restamp(&mut stamp, &home);
                for key in ["inode", "born", "modified", "changed"] {
                    let [old, new] =
                        [&header["file"], &stamp].map(|it| format!("{key}\":{}", it[key]));
                    text = text.replace(&old, &new);
                }
                let lines = text.lines().map(|line| format!("{:511}\n", line.trim_end()));
                let marker = site.path(&format!(".slacache-undrained-{}", stamp["inode"]));
                write_with_mode(&marker, String::from_iter(lines).as_bytes(), 0o644);
            }
            _ => write_with_mode(&in_area, &bytes, 0o600),
        }
    }
    let (first, second) = (pattern(1000..2000, 1), pattern(4 * M..4 * M + 1000, 2));
    (site, [vec![0; 1000], first, vec![0; 4 * M - 2000], second].concat())
}

fn install_placed() -> Site {
    let site = Site::new(2);
    let (home, text) = (site.path("placed"), relocated(&site, "placed.text"));
    fs::write(&home, &text).unwrap();
    let id = text.lines().find_map(|line| line.strip_prefix("id = ")).unwrap().trim_matches('"');
    for (index, server) in ["hdd0", "ssd0", "ssd1"].into_iter().enumerate() {
        // The header's fields are in docs/placement.md.
        let mut part = sample(&format!("placed.{index}.part"));
        part[64..72].copy_from_slice(&home.metadata().unwrap().ino().to_ne_bytes());
        part[72..80].copy_from_slice(&born(&home).unwrap_or(0).to_ne_bytes());
        let mut path = home.canonicalize().unwrap().into_os_string().into_encoded_bytes();
        path.resize(4 * K - 96, 0);
        part[96..4 * K].copy_from_slice(&path);
        let name = format!("slacache-{id}.{index}.part");
        write_with_mode(&area(&site, server).join(name), &part, 0o600);
    }
    site
}

/// The names in `directory`, but for locks, which hold nothing.
fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| !name.ends_with(".lock")).collect()
}

fn status(site: &Site) -> Value {
    serde_json::from_str(&succeeds(site, &["status", "--json"])).unwrap()
}

#[track_caller]
fn assert_reads(job: &Job, content: &[u8]) {
    job.run(|rank| {
        assert_eq!(rank.file.size().unwrap(), content.len() as u64);
        assert_same(&rank.try_read(at(0, content.len() + 1)).unwrap(), content);
    });
}

/// The home file is complete, and no marker, manifest, journal or log is left.
#[track_caller]
fn assert_drained(site: &Site, name: &str, content: &[u8]) {
    assert_same(&site.content(name), content);
    assert_eq!(names(&site.path("")), [name]);
    for server in ["ssd0", "ssd1"] {
        assert_eq!(names(&area(site, server)), [""; 0], "on {server}");
    }
}

/// Reads the undrained sample under each `drain`, after `prepare` has changed the site and named the
/// file.
#[track_caller]
fn assert_undrained_data_opens(prepare: impl Fn(&mut Site) -> &'static str) {
    for drain in ["sync", "lazy"] {
        let (mut site, content) = install_undrained();
        let name = prepare(&mut site);
        // Otherwise the read could leave clean data, which is no leftover.
        assert_reads(&site.job(name, 2).set("drain", drain).set("admit", "none"), &content);
        if drain == "lazy" {
            succeeds(&site, &["drain"]);
        }
        assert_drained(&site, name, &content);
    }
}

fn rename(site: &mut Site) -> &'static str {
    fs::rename(site.path("undrained"), site.path("renamed")).unwrap();
    "renamed"
}

fn reverse_ssd_dirs(site: &mut Site) -> &'static str {
    site.ssd.reverse();
    "undrained"
}

#[test]
fn undrained_data_reads_whole_through_an_open() {
    assert_undrained_data_opens(|_| "undrained");
}

#[test]
fn undrained_data_reads_whole_after_its_file_was_renamed() {
    assert_undrained_data_opens(rename);
}

#[test]
fn undrained_data_reads_whole_with_ssd_dirs_in_the_other_order() {
    assert_undrained_data_opens(reverse_ssd_dirs);
}

#[test]
fn undrained_data_shows_in_status_until_drain_sends_it_home() {
    let (site, content) = install_undrained();
    let files = status(&site)["files"].take();
    assert_eq!(files.as_array().unwrap().len(), 1, "{files}");
    assert_eq!(files[0]["file"], root(&site).join("home/undrained").to_str().unwrap());
    assert_eq!(files[0]["undrained_bytes"], UNDRAINED_BYTES);
    assert_eq!(files[0]["problem"], Value::Null);
    succeeds(&site, &["drain"]);
    assert_drained(&site, "undrained", &content);
    assert_eq!(status(&site)["files"], json!([]));
}

#[test]
fn drain_of_one_file_finds_its_data_after_a_rename_or_with_ssd_dirs_in_the_other_order() {
    for prepare in [|_: &mut Site| "undrained", rename, reverse_ssd_dirs] {
        let (mut site, content) = install_undrained();
        let name = prepare(&mut site);
        succeeds(&site, &["drain", name]);
        assert_drained(&site, name, &content);
    }
}

#[test]
fn clean_data_is_served_from_flash() {
    let content = pattern(0..64 * K, 0);
    let site = install_entry("clean", &content);
    assert_eq!(status(&site)["files"][0]["clean_bytes"], 8 * K);
    // With these settings, a read loads no more than it asks for.
    let job = site.job("clean", 1).read_only().set("block_size", "4K").set("lift", "off");
    // The second open finds the entry as the first has left it.
    for _ in 0..2 {
        let stats = job.run(|rank| {
            rank.check(at(8 * K, 4 * K), &content);
            rank.check(at(40 * K, 4 * K), &content);
        });
        assert_eq!((stats.get("flash_read"), stats.get("home_read")), (8 * K, 0));
    }
}

#[test]
fn placed_file_reads_and_exports() {
    let (site, content) = (install_placed(), pattern(0..PLACED_LEN, 0));
    assert_reads(&site.job("placed", 2), &content);
    succeeds(&site, &["export", "placed"]);
    assert_same(&site.content("placed"), &content);
    for server in ["hdd0", "ssd0", "ssd1"] {
        assert_eq!(names(&area(&site, server)), [""; 0], "on {server}");
    }
}

#[test]
fn plan_places_a_new_file_as_the_release_did() {
    let (site, content) = (Site::new(2), pattern(0..PLACED_LEN, 0));
    let disk = root(&site).join("hdd0");
    fs::create_dir(&disk).unwrap();
    let job = site.job("new", 1).set("layout", &format!("{SAMPLES}/placed.plan"));
    job.set("hdd_dirs", disk.to_str().unwrap()).run(|rank| rank.write(at(0, PLACED_LEN), &content));
    for (index, server) in ["hdd0", "ssd0", "ssd1"].into_iter().enumerate() {
        let area = area(&site, server);
        let [part] = &names(&area)[..] else { panic!("{server} does not hold one part") };
        let released = sample(&format!("placed.{index}.part"));
        assert_same(&fs::read(area.join(part)).unwrap()[4 * K..], &released[4 * K..]);
    }
    assert_reads(&site.job("new", 1), &content);
}

/// Each of two ranks writes in one collective call, and then reads a block of its own twice.
#[test]
fn trace_gives_its_counts_to_simulate_and_report() {
    let site = Site::new(0);
    fs::create_dir(site.path("traces")).unwrap();
    for rank in 0..2 {
        let trace = sample(&format!("traced.{rank}.trace"));
        fs::write(site.path(&format!("traces/traced.{rank}.trace")), trace).unwrap();
    }
    let simulate = ["simulate", "traces", "--policy", "lru", "--memory", "1M"];
    let table = succeeds(&site, &simulate);
    assert!(table.contains("/home/traced: 6 requests, 2 rank(s), 1 open(s)"), "{table}");
    let figures = succeeds(&site, &[&simulate[..], &["--json"]].concat());
    assert_eq!(serde_json::from_str::<Value>(&figures).unwrap()["hit_rates"][0]["aware"], 0.5);

    succeeds(&site, &["report", "traces", "-o", "page.html"]);
    let page = fs::read_to_string(site.path("page.html")).unwrap();
    for (caption, value) in [
        ("ranks", "2"),
        ("requests, 33% collective", "6"),
        ("read", "16.0 KiB"),
        ("written", "16.0 KiB"),
    ] {
        let headline = format!("<dt>{caption}</dt><dd>{value}</dd>");
        assert!(page.contains(&headline), "the page lacks {headline}");
    }
}

#[test]
fn parts_of_two_hosts_in_format_two_read_whole_and_drain_whole() {
    for hosts in [0, 1, 2] {
        let (site, content) = install_parts();
        if hosts > 0 {
            assert_reads(&site.job("parts", 2).hosts(hosts).set("drain", "lazy"), &content);
        }
        succeeds(&site, &["drain", "parts"]);
        assert_same(&site.content("parts"), &content);
        assert_eq!(names(&site.path("")), ["parts"]);
    }
}
