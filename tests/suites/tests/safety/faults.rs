//! Devices that fill, fail or vanish, at the open and in the middle of a run.

use std::path::PathBuf;

use slacache_suites::{Job, Scratch, run};
use slacache_testbed::{Fault, Figures, Testbed, Tier, comma_separated};

use crate::script::*;

const FAULTS: [(&str, &str); 4] = [
    ("eio", "Input/output error"),
    ("readonly", "Read-only"),
    ("full", "No space"),
    ("full:100K", "No space"),
];

struct Bed {
    testbed: Testbed,
    scratch: Scratch,
    home: PathBuf,
}

impl Bed {
    fn new() -> Option<Bed> {
        let testbed = Testbed::mount_or_skip(&Figures::default())?;
        Some(Bed { home: testbed.pfs().join("data"), testbed, scratch: Scratch::default() })
    }

    fn job(&self, script: &Script, drain: &str) -> Job<'_> {
        let job = script.job(&self.scratch, &self.home).setting("admit", "all");
        job.setting("ssd_dirs", comma_separated(&self.testbed.ssd_dirs())).setting("drain", drain)
    }

    fn fault(&self, tier: &str, kind: &str) -> impl FnOnce(Script) -> Script {
        let control = self.testbed.root().join("control");
        let step = format!("run echo fault {tier} {kind} >'{}'", control.display());
        |script| script.between(step)
    }

    /// Ends the faults, and checks the file after a drain.
    #[track_caller]
    fn assert_recovers(&self, script: &Script) {
        self.testbed.set_fault(Tier::Flash, None);
        self.testbed.set_fault(Tier::Pfs, None);
        let ssd_dirs = comma_separated(&self.testbed.ssd_dirs());
        run(tool("drain", &self.home).env("SLACACHE_SSD_DIRS", ssd_dirs)).assert_success();
        script.assert_complete(&self.home);
    }
}

#[test]
fn flash_that_fails_from_the_start_costs_one_warning_and_no_data() {
    for (fault, cause) in FAULTS {
        for drain in ["sync", "lazy"] {
            let (Some(bed), script) = (Bed::new(), Script::overwrites(|script| script)) else {
                return;
            };
            bed.testbed.set_fault(Tier::Flash, Some(fault.parse().unwrap()));
            assert_unharmed(&bed.job(&script, drain).run()).assert_one_warning(&[cause]);
            script.assert_complete(&bed.home);
        }
    }
}

#[test]
fn flash_that_fails_in_the_middle_costs_one_warning_and_no_data() {
    for (fault, cause) in FAULTS {
        // Under `lazy` the flash holds the one copy, which must stay readable.
        for drain in &["sync", "lazy"][..if fault == "eio" { 1 } else { 2 }] {
            let Some(bed) = Bed::new() else { return };
            let script = Script::overwrites(bed.fault("flash", fault));
            assert_unharmed(&bed.job(&script, drain).run()).assert_one_warning(&[cause]);
            script.assert_complete(&bed.home);
            bed.assert_recovers(&script);
        }
    }
}

#[test]
fn flash_that_fails_under_clean_data_costs_one_warning_and_no_data() {
    let Some(bed) = Bed::new() else { return };
    assert_unharmed(&bed.job(&Script::writer(), "sync").run());
    assert_unharmed(&bed.job(&Script::reader(|script| script), "sync").run());
    let outcome = bed.job(&Script::reader(bed.fault("flash", "eio")), "sync").run();
    assert_unharmed(&outcome).assert_one_warning(&["Input/output error"]);
}

#[test]
fn undrained_data_on_failing_flash_is_an_error_until_the_flash_is_back() {
    let (Some(bed), script) = (Bed::new(), Script::writer()) else { return };
    assert_unharmed(&bed.job(&script, "lazy").run());
    let outcome = bed.job(&Script::reader(bed.fault("flash", "eio")), "lazy").run();
    outcome.assert_message(RANKS, &["bytes ", "cannot be had from flash", "Input/output error"]);
    let outcome = bed.job(&Script::reader(|script| script), "sync").run();
    outcome.assert_message(RANKS, &["undrained data", "Input/output error"]);
    bed.assert_recovers(&script);
}

#[test]
fn flash_that_vanishes_in_the_middle_costs_one_warning_and_no_data() {
    for drain in ["sync", "lazy"] {
        let scratch = Scratch::default();
        let script = Script::overwrites(|script| script.between("run rm -r ssd0 ssd1"));
        let job = script.job(&scratch, scratch.path("data")).every_stage();
        assert_unharmed(&job.setting("drain", drain).run())
            .assert_one_warning(&["ssd0", "No such"]);
        script.assert_complete(scratch.path("data"));
    }
}

#[test]
fn home_that_fills_behind_the_program_is_reported_and_the_data_stays_for_a_later_drain() {
    for next in ["write 0 5000 1", "sync", "close"] {
        let Some(bed) = Bed::new() else { return };
        bed.testbed.set_fault(Tier::Pfs, Some(Fault::Full { after: SIZE as u64 / 2 }));
        // The program goes quiet until the rebuilder has written all that fits, and a little longer.
        let wait =
            format!("run until [ -s '{}' ]; do sleep 0.1; done; sleep 1", bed.home.display());
        let script = Script::new().all("open").scatter(1).between(wait).all(next);
        let script = if next == "close" { script } else { script.all("close") };
        let outcome = bed.job(&script, "sync").run();
        outcome.assert_reported(RANKS, "class", "MPI_ERR_IO").assert_stderr(&["slacache drain"]);
        outcome.assert_message(RANKS, &["No space left", "pfs/data"]);
        let ssd_dirs = comma_separated(&bed.testbed.ssd_dirs());
        let refused = run(tool("drain", &bed.home).env("SLACACHE_SSD_DIRS", ssd_dirs));
        assert!(!refused.assert_stderr(&["No space left"]).status.success());
        bed.assert_recovers(&script);
    }
}

#[test]
fn home_that_has_room_again_takes_the_data_at_the_next_sync() {
    let Some(bed) = Bed::new() else { return };
    let script = bed.fault("pfs", "full")(Script::new().all("open").scatter(1).sync());
    let script = bed.fault("pfs", "none")(script.scatter(16).all("barrier").all("sync"));
    let script = script.sync().scatter(2).all("close");
    let outcome =
        bed.job(&script, "sync").setting("ssd_dirs", "none").setting("memory", "4M").run();
    outcome.assert_message(RANKS, &["No space left"]);
    script.assert_complete(&bed.home);
}

#[test]
fn write_that_fails_at_the_close_reaches_the_files_error_handler() {
    let Some(bed) = Bed::new() else { return };
    let script = bed.fault("pfs", "full")(Script::new().all("open").all("handler"));
    let outcome = bed.job(&script.on(0, "write 0 100 1").all("close"), "sync").run();
    outcome.assert_reported(RANKS, "failed", "close").assert_reported(
        RANKS,
        "handled",
        "MPI_ERR_IO",
    );
}
