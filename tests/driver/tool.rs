//! The `slacache` command's work on the SSD tier.

use std::process::{Command, Output};

use serde_json::Value;
use slacache::settings::Sources;

use crate::flash::read_scattered;
use crate::lazy::{lazy, leave_undrained};
use crate::site::*;

pub fn tool(site: &Site, arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_slacache"));
    command
        .env_clear()
        .env("SLACACHE_SSD_DIRS", site.ssd_dirs())
        .current_dir(site.path(""))
        .args(arguments)
        .output()
        .unwrap()
}

#[track_caller]
pub fn succeeds(site: &Site, arguments: &[&str]) -> String {
    let output = tool(site, arguments);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn fails(site: &Site, arguments: &[&str]) -> String {
    let output = tool(site, arguments);
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// Each file's clean and undrained bytes.
fn status(site: &Site) -> Vec<[u64; 2]> {
    let status: Value = serde_json::from_str(&succeeds(site, &["status", "--json"])).unwrap();
    let files = status["files"].as_array().unwrap().iter();
    files
        .map(|file| ["clean_bytes", "undrained_bytes"].map(|name| file[name].as_u64().unwrap()))
        .collect()
}

#[test]
fn evict_frees_only_clean_data_and_drain_the_rest() {
    let site = Site::new(2);
    let clean =
        read_scattered(&site.job("a", 1), &site.create("a", 1, M)).get("flash_written") as u64;
    let content = leave_undrained(&site, "b");
    assert_eq!(status(&site), [[clean, 0], [0, M as u64]]);
    assert!(succeeds(&site, &["status", "b"]).contains("1.0 MiB"));
    succeeds(&site, &["evict"]);
    assert_eq!(status(&site), [[0, M as u64]]);
    succeeds(&site, &["drain"]);
    assert_same(&site.content("b"), &content);
    assert_eq!(status(&site), [[M as u64, 0]]);
    succeeds(&site, &["evict"]);
    assert_eq!(site.flash_bytes(""), 0);
}

#[test]
fn conflict_is_settled_only_by_the_users_choice() {
    for choice in ["--force", "--discard"] {
        let site = Site::new(1);
        let (ours, theirs) = (leave_undrained(&site, "f"), site.create("f", 2, 10));
        assert!(fails(&site, &["drain"]).contains("changed behind"));
        assert!(succeeds(&site, &["status"]).contains("has changed"));
        succeeds(&site, &["drain", choice, "slacache:f"]);
        site.job("f", 1).run(|_| {});
        assert_same(&site.content("f"), if choice == "--force" { &ours } else { &theirs });
    }
}

#[test]
fn commands_are_safe_beside_a_live_job() {
    let (site, content) = (Site::new(2), noise(1, 2 * M));
    lazy(&site, "f", 1).run(|rank| {
        rank.write(at(0, M), &content);
        rank.file.sync().unwrap();
        for command in ["status", "evict", "drain"] {
            succeeds(&site, &[command]);
        }
        assert_same(&site.content("f"), &content[..M]);
        rank.write(at(M, M), &content);
    });
    succeeds(&site, &["drain", "f"]);
    assert_same(&site.content("f"), &content);
}

#[test]
fn evicting_after_a_crash_between_manifest_and_marker_leaves_the_file_usable() {
    let site = Site::new(1);
    leave_undrained(&site, "f");
    let path = site.files_on(0, ".json").remove(0);
    let mut manifest: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    manifest["content"] = "empty".into();
    std::fs::write(path, manifest.to_string()).unwrap();
    succeeds(&site, &["evict"]);
    assert_eq!(site.flash_bytes(""), 0);
    site.job("f", 1).run(|rank| assert_eq!(rank.file.size().unwrap(), 0));
}

#[test]
fn misspelt_file_or_missing_tier_is_no_success() {
    assert!(fails(&Site::new(1), &["drain", "nothing"]).contains("No such file"));
    assert!(fails(&Site::new(0), &["drain"]).contains("ssd_dirs is not set"));
}

#[test]
fn calibrate_prints_a_config_that_the_driver_reads_and_leaves_no_file() {
    let site = Site::new(1);
    let config = site.root.path().join("config.toml");
    std::fs::write(&config, succeeds(&site, &["calibrate", "--home", ".", "--size", "8M"]))
        .unwrap();
    let sources =
        Sources { hints: vec![], variables: vec![("SLACACHE_CONFIG".into(), config.into())] };
    let (settings, warnings) = sources.resolve().unwrap();
    assert!(
        warnings.is_empty() && settings.hdd_startup.is_some() && settings.ssd_bandwidth.is_some()
    );
    assert_eq!(settings.flash_dirs(), site.ssd);
    assert_eq!(std::fs::read_dir(site.path("")).unwrap().count(), 0);
}
