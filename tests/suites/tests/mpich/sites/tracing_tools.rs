//! Tools that wrap the C library, as Darshan does.

use std::fs;

use slacache_suites::{Job, Program, Scratch};

use super::{assert_unharmed, library};

#[test]
fn tool_that_wraps_the_c_library_sees_every_byte_of_the_home_file() {
    for hints in ["", "romio_no_indep_rw true\n"] {
        let scratch = Scratch::default();
        let steps =
            "-1 open\n-1 share 0 3000000 1\n-1 close\n-1 open\n1 read 0 3000000 1\n-1 close\n";
        fs::write(scratch.path("script"), steps).unwrap();
        fs::write(scratch.path("hints"), hints).unwrap();
        let job = Job::new(&scratch, &Program::c("scripted"), 2).slow_home().record_stats();
        let outcome = (job.args([scratch.path("script"), scratch.name("data")]))
            .setting("memory", "0")
            .env("ROMIO_HINTS", scratch.path("hints"))
            .env("TRACED_FILE", scratch.path("data"))
            .env("LD_PRELOAD", library("libc_tracer"))
            .run();
        let sums =
            assert_unharmed(&outcome).stdout.lines().filter_map(|it| it.strip_prefix("traced "));
        let number = |text: &str| text.parse::<u64>().unwrap();
        let sums = sums.map(|sums| sums.split_once(' ').unwrap());
        let seen = sums
            .fold((0, 0), |all, (read, written)| (all.0 + number(read), all.1 + number(written)));
        let closes = scratch.stats();
        assert_eq!(seen.1, closes[0].home_written, "{outcome}");
        assert!(seen.0 >= closes[1].home_read && closes[1].home_read >= 3_000_000, "{outcome}");
    }
}
