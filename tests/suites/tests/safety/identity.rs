//! An open file, and its data on flash, do not depend on its name or on another program's restraint.

use std::fs;

use slacache_suites::{Job, Scratch, run};
use slacache_testbed::{Figures, Testbed};

use crate::script::*;

fn lazily<'a>(scratch: &'a Scratch, script: &Script, home: &str) -> Job<'a> {
    script.job(scratch, home).every_stage().setting("drain", "lazy")
}

#[test]
fn renamed_checkpoint_outlives_the_deletion_and_the_reuse_of_its_old_name() {
    let (scratch, script) = (Scratch::default(), Script::writer());
    assert_unharmed(&lazily(&scratch, &script, "data").run());
    fs::rename(scratch.path("data"), scratch.path("kept")).unwrap();
    let outcome = lazily(&scratch, &Script::new().all("delete"), "data").run();
    outcome.assert_reported(RANKS, "class", "MPI_ERR_NO_SUCH_FILE");
    let next = Script::overwrites(|script| script);
    assert_unharmed(&lazily(&scratch, &next, "data").run());
    for (script, name) in [(script, "kept"), (next, "data")] {
        run(&mut tool("drain", scratch.path(name))).assert_success();
        script.assert_complete(scratch.path(name));
    }
}

/// The testbed's files have no birth time, and a new one often gets a removed one's inode number.
#[test]
fn new_file_does_not_inherit_the_undrained_data_of_a_removed_one() {
    let Some(testbed) = Testbed::mount_or_skip(&Figures::default()) else { return };
    let (scratch, home) = (Scratch::default(), testbed.pfs().join("data"));
    assert_unharmed(&lazily(&scratch, &Script::writer(), home.to_str().unwrap()).run());
    fs::remove_file(&home).unwrap();
    let script = Script::new().all("open").scatter(16).all("close");
    assert_unharmed(&lazily(&scratch, &script, home.to_str().unwrap()).run());
    run(&mut tool("drain", &home)).assert_success();
    script.assert_complete(&home);
}

#[test]
fn file_and_statistics_stay_where_they_were_named_after_a_change_of_directory() {
    let scratch = Scratch::default();
    fs::create_dir(scratch.path("elsewhere")).unwrap();
    let script =
        Script::new().all("open").scatter(1).all("chdir elsewhere").all("sync").all("close");
    assert_unharmed(&lazily(&scratch, &script, "data").setting("stats", "stats.jsonl").run());
    assert!(scratch.stats()[0].flash_written > 0);
    run(&mut tool("drain", scratch.path("data"))).assert_success();
    script.assert_complete(scratch.path("data"));
}

#[test]
fn deferred_open_gets_the_opened_file_after_its_name_has_gone_or_passed_to_another() {
    for change in ["run rm data", "run head -c 2M /dev/zero >next && mv next data"] {
        let scratch = Scratch::default();
        assert_unharmed(&Script::writer().job(&scratch, "data").run());
        fs::write(scratch.path("hints"), "romio_no_indep_rw true\n").unwrap();
        let job = Script::reader(|script| script.between(change)).job(&scratch, "data");
        assert_unharmed(&job.env("ROMIO_HINTS", "hints").setting("memory", "0").run());
    }
}

#[test]
fn change_behind_an_open_lazy_file_fails_the_sync_on_every_rank_and_is_kept() {
    let scratch = Scratch::default();
    fs::write(scratch.path("data"), vec![0; SIZE]).unwrap();
    let change = "run printf theirs | dd of=data conv=notrunc status=none";
    let script = Script::new().all("open").scatter(1).sync().between(change).all("sync");
    let outcome = lazily(&scratch, &script.all("close"), "data").run();
    outcome.assert_reported(RANKS, "failed", "sync").assert_message(RANKS, &["changed behind"]);
    assert!(!run(&mut tool("drain", scratch.path("data"))).status.success());
    assert!(fs::read(scratch.path("data")).unwrap().starts_with(b"theirs"));
}
