//! ROMIO's hint for data sieving decides whether gaps may be filled.

use slacache_suites::{Job, Program, Scratch};

#[test]
fn gaps_are_filled_unless_data_sieving_is_disabled_for_writes() {
    for (hint, is_filled) in [("automatic", true), ("disable", false)] {
        let scratch = Scratch::default();
        let job = Job::new(&scratch, &Program::c("gaps"), 3).slow_home().record_stats();
        job.args([&scratch.name("data"), hint]).run().assert_no_errors();
        assert_eq!(scratch.stats()[0].gaps_filled > 0, is_filled, "{hint}");
    }
}
