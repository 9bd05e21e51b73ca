//! Other users get nothing from the cache, and cannot make it harm anyone.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

use slacache_suites::{Scratch, note_skipped};

use crate::limits::works;
use crate::script::*;

fn user() -> u32 {
    rustix::process::geteuid().as_raw()
}

fn area(scratch: &Scratch) -> String {
    scratch.ssd_dirs();
    scratch.path(&format!("ssd0/slacache-{}", user()))
}

#[test]
fn flash_and_shared_memory_are_private_whatever_the_umask() {
    let scratch = Scratch::default();
    let list = "run find /proc/$PPID/fd -lname '/memfd:*' -exec stat -Lc %a {} + >modes";
    let inherited = "run ! ls -l /proc/self/fd/ | grep -e memfd -e ssd -e data";
    let script = Script::overwrites(|script| script.between(list).between(inherited));
    let job = script.job(&scratch, scratch.path("data")).every_stage().setting("drain", "lazy");
    assert_unharmed(&job.under(&["sh", "-c", r#"umask 0; exec "$@""#, "sh"]).run());
    let modes = fs::read_to_string(scratch.path("modes")).unwrap();
    assert!(!modes.is_empty() && modes.lines().all(|mode| mode == "600"), "{modes}");
    for log in flash_files(&scratch, ".log") {
        let modes =
            [&log, log.parent().unwrap()].map(|path| path.metadata().unwrap().mode() & 0o777);
        assert_eq!(modes, [0o600, 0o700]);
    }
}

fn assert_refused(scratch: &Scratch, words: &str) {
    let (area, script) = (area(scratch), Script::writer());
    let job = script.job(scratch, scratch.path("data")).every_stage().setting("drain", "lazy");
    let outcome = job.setting("ssd_dirs", scratch.path("ssd0")).run();
    assert_unharmed(&outcome).assert_one_warning(&[&area, words]);
    script.assert_complete(scratch.path("data"));
    assert_eq!(fs::read_dir(area).unwrap().count(), 0);
}

#[test]
fn an_area_that_is_a_planted_link_is_refused() {
    let scratch = Scratch::default();
    fs::create_dir(scratch.path("elsewhere")).unwrap();
    symlink(scratch.path("elsewhere"), area(&scratch)).unwrap();
    assert_refused(&scratch, "is a link");
}

#[test]
fn an_area_that_another_user_owns_is_refused() {
    let scratch = Scratch::default();
    fs::create_dir(area(&scratch)).unwrap();
    match chown(area(&scratch), Some(user() + 4242), None) {
        Ok(()) => assert_refused(&scratch, &format!("belongs to user {}", user() + 4242)),
        Err(error) => note_skipped(&format!("cannot give a directory away: {error}")),
    }
}

#[test]
fn a_user_who_may_no_longer_read_the_file_gets_nothing_from_the_cache() {
    let ordinary: &[&str] = match user() {
        0 => &["setpriv", "--inh-caps=-all", "--bounding-set=-dac_override,-dac_read_search"],
        _ => &["env"],
    };
    if !works(ordinary, &["true"]) {
        return;
    }
    for drain in ["sync", "lazy"] {
        let (scratch, reader) = (Scratch::default(), Script::reader(|script| script));
        let run = |script: &Script| {
            let job = script.job(&scratch, scratch.path("data")).every_stage();
            job.setting("drain", drain).under(ordinary).run()
        };
        assert_unharmed(&run(&Script::writer()));
        assert_unharmed(&run(&reader));
        assert!(!flash_files(&scratch, ".log").is_empty());
        fs::set_permissions(scratch.path("data"), Permissions::from_mode(0o200)).unwrap();
        run(&reader)
            .assert_reported(RANKS, "class", "MPI_ERR_ACCESS")
            .assert_message(RANKS, &["data"]);
    }
}
