//! Devices that fill or fail, on the testbed.

use slacache_suites::{Outcome, Scratch};
use slacache_testbed::{Fault, Figures, Testbed, Tier, comma_separated};

use crate::overwrite::{RANKS, assert_intact, drain, job};

fn run_on(testbed: &Testbed, mode: &str) -> Outcome {
    let scratch = Scratch::default();
    let job = job(&scratch, &testbed.pfs().join("data"), "close")
        .setting("ssd_dirs", comma_separated(&testbed.ssd_dirs()));
    job.setting("admit", "all").setting("drain", mode).run()
}

#[test]
fn failing_flash_costs_one_warning_and_no_data() {
    for (fault, cause) in [
        (Fault::Io, "Input/output error"),
        (Fault::ReadOnly, "Read-only"),
        (Fault::Full { after: 0 }, "No space"),
        (Fault::Full { after: 300_000 }, "No space"),
    ] {
        for mode in ["sync", "lazy"] {
            let Some(testbed) = Testbed::mount_or_skip(&Figures::default()) else { return };
            testbed.set_fault(Tier::Flash, Some(fault));
            run_on(&testbed, mode)
                .assert_reported(RANKS, "class", "MPI_SUCCESS")
                .assert_one_warning(&[cause]);
            assert_intact(&testbed.pfs().join("data"), true);
        }
    }
}

#[test]
fn full_home_is_reported_on_every_rank_and_the_data_stays_for_a_later_drain() {
    let Some(testbed) = Testbed::mount_or_skip(&Figures::default()) else { return };
    let home = testbed.pfs().join("data");
    // The first two versions fit, and the third does not.
    testbed.set_fault(Tier::Pfs, Some(Fault::Full { after: 8_000_000 }));
    run_on(&testbed, "sync").assert_message(RANKS, &["No space left", "data", "slacache drain"]);
    let ssd_dirs = comma_separated(&testbed.ssd_dirs());
    assert!(!drain(&home, &ssd_dirs).status.success());
    testbed.set_fault(Tier::Pfs, None);
    drain(&home, &ssd_dirs).assert_success();
    assert_intact(&home, true);
}
