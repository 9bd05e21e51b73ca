//! The `stats` setting tells where the bytes went.

use slacache_suites::Scratch;

use crate::roundtrip::{self, BYTES};

#[test]
fn stats_on_stderr_is_one_summary_for_the_whole_job() {
    let scratch = Scratch::default();
    let mut outcome = roundtrip::job(&scratch).setting("stats", "stderr").run();
    outcome.assert_no_errors().assert_stderr(&[&scratch.path(roundtrip::FILE)]);
    outcome.stderr.make_ascii_lowercase();
    outcome.assert_stderr(&["home", "blocked"]);
    assert_eq!(outcome.stderr.matches("hit rate").count(), 1, "{outcome}");
}

#[test]
fn each_close_appends_one_line_that_counts_all_ranks() {
    let scratch = Scratch::default();
    for _ in 0..2 {
        let job = roundtrip::job(&scratch).record_stats();
        job.run().assert_no_errors();
    }
    let closes = scratch.stats();
    assert_eq!(closes.len(), 2, "{closes:#?}");
    for close in closes {
        assert_eq!(close.requested_written, BYTES as u64, "{close:#?}");
        assert_eq!(close.requested_read, BYTES as u64, "{close:#?}");
        assert_eq!(close.home_written, BYTES as u64, "{close:#?}");
        assert_eq!(close.flash_written + close.flash_read, 0, "{close:#?}");
        assert!((0.0..=1.0).contains(&close.hit_rate), "{close:#?}");
        assert!(close.blocked_seconds >= 0.0, "{close:#?}");
    }
}

#[test]
fn writes_that_go_to_flash_are_counted_there_and_as_drained() {
    let scratch = Scratch::default();
    let job = roundtrip::job(&scratch).every_stage().record_stats();
    job.run().assert_no_errors();
    roundtrip::assert_home_complete(&scratch);
    let close = &scratch.stats()[0];
    assert!(close.flash_written > 0 && close.drained > 0, "{close:#?}");
}
