//! A close that fails on several nodes leaves a part on each, and recovery accounts for all.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use slacache::settings::{Settings, Sources};
use slacache::store::flash::admin::Admin;
use slacache::store::flash::recovery::Choice;

use crate::calls::{Call, Perform, refuse, with_storage};
use crate::site::*;

const LEN: usize = 3 * M;

/// Three nodes each write a piece while the home file takes no bytes. It takes no other file
/// either, unless it `has_room_for_names`.
fn fail_close(site: &Site, has_room_for_names: bool) -> Vec<u8> {
    let mut content = noise(1, LEN);
    (0..LEN).filter(|at| at % M < M - 8 * K).for_each(|at| content[at] = 0);
    let home = site.path("").canonicalize().unwrap();
    let full = move |call: Call, path: &Path, perform: Perform<'_>| {
        let is_refused = path.ends_with("f")
            || path.starts_with(&home) && !has_room_for_names && call == Call::Sync;
        let changes = call == Call::Write || call == Call::Sync && !path.ends_with("f");
        if is_refused && changes { refuse(libc::ENOSPC) } else { perform(usize::MAX) }
    };
    with_storage(site.root.path(), Arc::new(full), || {
        let job = site.job("f", 3).hosts(3);
        let write = |rank: &Rank| rank.write(at((rank.number + 1) * M - 8 * K, 8 * K), &content);
        let error = job.try_run(write).err().unwrap();
        assert!(error.message.contains("the rest is kept on the flash of"), "{error}");
    });
    assert_eq!(site.files_on(0, ".journal").len(), 3);
    content
}

fn admin(site: &Site) -> Admin {
    let hints = vec![("slacache_ssd_dirs".into(), site.ssd_dirs().into())];
    let (settings, _): (Settings, _) = Sources { hints, variables: Vec::new() }.resolve().unwrap();
    Admin::new(&settings).unwrap()
}

fn drain(site: &Site, choice: Choice) -> slacache::error::Result<u64> {
    admin(site).drain_file(&site.path("f"), choice, &mut |_, _| {})
}

#[track_caller]
fn assert_nothing_is_left(site: &Site) {
    assert_eq!(std::fs::read_dir(site.path("")).unwrap().count(), 1);
    let is_list = |file: &PathBuf| file.to_str().unwrap().contains("/.slacache-");
    assert_eq!(
        Vec::from_iter(site.files_on(0, "").into_iter().filter(is_list)),
        [""; 0].map(PathBuf::from)
    );
}

#[test]
fn any_kind_of_recovery_finds_every_nodes_part() {
    let recoveries: [fn(&Site); 4] = [
        |site| drop(site.job("f", 1).read_only().run(|_| {})),
        |site| drop(site.job("f", 4).hosts(4).run(|_| {})),
        |site| assert_eq!(drain(site, Choice::Drain), Ok(24 << 10)),
        |site| {
            _ = admin(site).items(None).unwrap()[1].drain(Choice::Drain, &mut |_, _| {}).unwrap()
        },
    ];
    for (recover, has_room_for_names) in
        recoveries.into_iter().flat_map(|it| [(it, true), (it, false)])
    {
        let site = Site::new(2);
        let content = fail_close(&site, has_room_for_names);
        recover(&site);
        assert_same(&site.content("f"), &content);
        assert_nothing_is_left(&site);
    }
}

#[test]
fn open_with_no_flash_of_its_own_finds_them_by_the_list_at_home() {
    let site = Site::new(2);
    let content = fail_close(&site, true);
    site.job("f", 1).set("ssd_dirs", "none").run(|rank| rank.check(at(0, LEN), &content));
}

#[test]
fn part_that_is_out_of_reach_fails_every_open_until_it_is_back() {
    let site = Site::new(2);
    let content = fail_close(&site, false);
    let (manifest, away) = (site.files_on(0, ".json").remove(1), site.root.path().join("away"));
    std::fs::rename(&manifest, &away).unwrap();
    for ssd_dirs in [&site.ssd_dirs(), "none"] {
        let error = site.job("f", 1).set("ssd_dirs", ssd_dirs).try_run(|_| {}).err().unwrap();
        assert!(error.message.contains("undrained data is on the flash of host"), "{error}");
    }
    std::fs::rename(&away, &manifest).unwrap();
    assert_eq!(drain(&site, Choice::Drain), Ok(8 << 10));
    assert_same(&site.content("f"), &content);
    assert_nothing_is_left(&site);
}

#[test]
fn change_behind_the_parts_is_a_conflict_until_the_user_chooses() {
    for choice in [Choice::Force, Choice::Discard] {
        let site = Site::new(2);
        let mut content = fail_close(&site, true);
        std::fs::write(site.path("f"), b"theirs").unwrap();
        assert!(drain(&site, Choice::Drain).unwrap_err().message.contains("changed behind"));
        assert_eq!(drain(&site, choice), Ok(24 << 10));
        content[..6].copy_from_slice(b"theirs");
        content.truncate(if choice == Choice::Force { LEN } else { 6 });
        assert_same(&site.content("f"), &content);
        assert_nothing_is_left(&site);
    }
}
