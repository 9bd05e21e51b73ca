//! `slacache doctor` names each fault that is set up for it, and none where there is none.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::lazy::leave_undrained;
use crate::placed::place;
use crate::site::*;

/// Each finding as `verdict subject text`, but for those about an MPI that `PATH` lacks.
fn findings(site: &Site, variables: &[(&str, &str)], arguments: &[&str]) -> Vec<String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_slacache"));
    command.env_clear().env("SLACACHE_SSD_DIRS", site.ssd_dirs()).envs(variables.iter().copied());
    let output = command.current_dir(site.path("")).args(["doctor", "--json"]).args(arguments);
    let output = output.output().unwrap();
    let all: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    let line = |one: &Value| {
        ["verdict", "subject", "text"].map(|key| one[key].as_str().unwrap()).join(" ")
    };
    let lines: Vec<_> = all.iter().map(line).filter(|line| !line.contains("in PATH;")).collect();
    let has_problem = lines.iter().any(|line| line.starts_with("problem"));
    assert_eq!(output.status.code(), Some(has_problem.into()), "{lines:#?}");
    lines
}

#[track_caller]
fn assert_finds(lines: &[String], start: &str, words: &str) {
    assert!(lines.iter().any(|line| line.starts_with(start) && line.contains(words)), "{lines:#?}");
}

#[test]
fn sound_site_has_no_finding_and_is_left_empty() {
    let site = Site::new(2);
    let variables = [
        ("SLACACHE_TRACE", "new/traces"),
        ("SLACACHE_STATS", "stats.json"),
        ("ROMIO_FSTYPE_FORCE", "SLACACHE:"),
    ];
    let lines = findings(&site, &variables, &["--home", "."]);
    assert!(lines.iter().all(|line| line.starts_with("ok")), "{lines:#?}");
    assert_finds(&lines, "ok home", "free");
    assert_eq!(fs::read_dir(site.path("")).unwrap().count() + site.files_on(0, "").len(), 0);
}

#[test]
fn report_has_what_a_bug_report_needs() {
    let site = Site::new(1);
    let lines = findings(&site, &[], &["--home", "/dev/shm"]);
    let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
    assert_finds(&lines, "ok version slacache 0.", &kernel);
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap();
    assert_finds(&lines, "ok limits ulimit -v", &format!("-n {files}; memory limit "));
    assert_finds(&lines, "ok mount /dev/shm is on tmpfs", "rw");
    assert_finds(&lines, "ok home", "home_type=posix, by statfs");
    let lines = findings(&site, &[("SLACACHE_HOME_TYPE", "nfs")], &["--home", "/dev/shm"]);
    assert_finds(&lines, "ok home", "home_type=nfs, as it is set; statfs gives posix");
}

#[test]
fn batch_script_that_has_launched_no_ranks_gets_the_checks_of_one_host() {
    let slurm = [("SLURM_JOB_ID", "7"), ("SLURM_PROCID", "0"), ("SLURM_NTASKS", "64")];
    let site = Site::new(1);
    let subjects = |variables| -> Vec<_> {
        let lines = findings(&site, variables, &[]);
        lines.iter().map(|line| line.split(' ').take(2).collect::<String>()).collect()
    };
    assert_eq!(subjects(&slurm), subjects(&[]));
}

#[test]
fn with_no_mpi_rank_0_says_why_and_checks_its_host_and_the_others_are_silent() {
    let site = Site::new(1);
    let lines = findings(&site, &[("PMI_RANK", "0"), ("PMI_SIZE", "2")], &[]);
    assert_finds(&lines, "warning mpi only this host is checked", "make interposer");
    assert_finds(&lines, "ok ssd_dirs", "free");
    let mut other = Command::new(env!("CARGO_BIN_EXE_slacache"));
    let other = other.env_clear().envs([("PMI_RANK", "1"), ("PMI_SIZE", "2")]).arg("doctor");
    let output = other.output().unwrap();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
}

#[test]
fn each_bad_variable_is_named() {
    let site = Site::new(2);
    fs::create_dir(site.path("other")).unwrap();
    fs::write(site.path("other/libmpi.so.12"), "slacache: is only a prefix here").unwrap();
    fs::write(site.path("other/mpiexec"), "").unwrap();
    let region = "regions = [{ start = 0, disk_stripe = 512, flash_stripe = 512 }]";
    fs::write(site.path("plan"), format!("version = 1\ndisks = 1\nflash = 3\n{region}")).unwrap();
    for (name, value, start, words) in [
        ("SLACACHE_MEMORY", "lots", "problem settings", "memory = \"lots\""),
        ("SLACACHE_MEMROY", "1M", "warning settings", "the nearest is memory"),
        ("SLACACHE_CONFIG", "absent.toml", "problem settings", "absent.toml"),
        ("SLACACHE_SSD_DIRS", "absent", "problem ssd_dirs", "absent"),
        ("SLACACHE_HDD_DIRS", "plan", "problem hdd_dirs", "Not a directory"),
        ("SLACACHE_HDD_DIRS", "other", "warning settings", "without layout"),
        ("SLACACHE_LAYOUT", "plan", "problem layout", "needs 3 of ssd_dirs"),
        ("SLACACHE_TRACE", "plan/traces", "problem trace", "Not a directory"),
        ("SLACACHE_STATS", "absent/stats", "problem stats", "absent"),
        ("ROMIO_FSTYPE_FORCE", "slacache", "problem prefix", "colon"),
        ("ROMIO_FSTYPE_FORCE", "ufs:", "warning prefix", "away from the driver"),
        ("LD_LIBRARY_PATH", "other", "problem mpi", "lacks the driver"),
        ("PATH", "other", "warning mpi", "other/mpiexec is of an MPI without"),
    ] {
        assert_finds(&findings(&site, &[(name, value)], &[]), start, words);
    }
    assert_finds(&findings(&site, &[], &["--home", "absent"]), "problem home", "absent");
}

#[test]
fn planted_link_in_a_flash_directory_is_a_problem() {
    let site = Site::new(1);
    let area = format!("slacache-{}", rustix::process::geteuid().as_raw());
    std::os::unix::fs::symlink(site.path(""), site.ssd[0].join(area)).unwrap();
    assert_finds(&findings(&site, &[], &[]), "problem ssd_dirs", "is a link");
}

#[test]
fn flash_in_memory_is_a_problem_only_if_it_would_hold_the_one_copy() {
    let (site, memory) = (Site::new(0), tempfile::tempdir_in("/dev/shm").unwrap());
    let flash = ("SLACACHE_SSD_DIRS", memory.path().to_str().unwrap());
    assert_finds(&findings(&site, &[flash], &[]), "ok ssd_dirs", "free");
    let lazy = findings(&site, &[flash, ("SLACACHE_DRAIN", "lazy")], &[]);
    assert_finds(&lazy, "problem ssd_dirs", "in memory");
}

#[test]
fn undrained_data_is_a_warning_and_a_conflict_a_problem() {
    let site = Site::new(1);
    leave_undrained(&site, "f");
    assert_finds(&findings(&site, &[], &[]), "warning tier", "lacks 1.0 MiB");
    site.create("f", 2, 10);
    assert_finds(&findings(&site, &[], &[]), "problem tier", "has changed");
}

#[test]
fn parts_that_rm_has_left_behind_are_pointed_out() {
    let site = Site::new(2);
    place(&site, "f", 1);
    assert!(findings(&site, &[], &[]).iter().all(|line| line.starts_with("ok")));
    assert!(crate::tool::succeeds(&site, &["status", "f"]).contains(" KiB  placed "));
    fs::remove_file(site.path("f")).unwrap();
    let part = site.files_on(0, ".part").remove(0);
    let stem = part.file_name().unwrap().to_str().unwrap().split('.').next().unwrap();
    assert_finds(&findings(&site, &[], &[]), "warning placed", stem);
}
