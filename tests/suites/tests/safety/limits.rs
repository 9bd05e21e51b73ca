//! Limits that a batch system or a container sets, and signals that a profiler sends.

use slacache_suites::{Job, Outcome, Scratch, command, note_skipped, run};

use crate::script::*;

/// Runs a job to its end under `wrapper`, and checks its file.
fn complete_under(wrapper: &[&str], configure: impl Fn(Job) -> Job) -> Outcome {
    let (scratch, script) =
        (Scratch::default(), Script::overwrites(|script| script.share(7, SIZE)));
    let job = script.job(&scratch, scratch.path("data")).every_stage();
    let outcome = configure(job).under(wrapper).run();
    assert_unharmed(&outcome);
    script.assert_complete(scratch.path("data"));
    outcome
}

/// Whether `wrapper` can run a command here. If not, says why the test is skipped.
pub fn works(wrapper: &[&str], program: &[&str]) -> bool {
    let outcome = run(command(wrapper[0]).args(&wrapper[1..]).args(program));
    if !outcome.status.success() {
        note_skipped(&outcome.stderr);
    }
    outcome.status.success()
}

#[test]
fn a_small_dev_shm_is_no_limit_and_a_crash_leaves_nothing_in_it() {
    let small = r#"mount -t tmpfs -o size=64M none /dev/shm && { "$@"; ls -A /dev/shm >&2; }"#;
    let wrapper = ["unshare", "-rm", "sh", "-c", small, "sh"];
    if !works(&wrapper, &["true"]) {
        return;
    }
    let scratch = Scratch::default();
    // The ranks hold more than /dev/shm could until the sync.
    let blocks = (0..96).map(|block| format!("write {} 1000000 1", block << 20));
    let script = blocks.fold(Script::new().all("open"), |script, write| script.on(1, write));
    let script = script.all("barrier").all("sync").between("run kill -9 $PPID");
    let job = script.job(&scratch, scratch.path("data")).setting("memory", "256M");
    let outcome = job.within(&wrapper).run();
    assert!(outcome.stdout.contains("EXIT CODE: 9") && outcome.stderr.is_empty(), "{outcome}");
    let content = std::fs::read(scratch.path("data")).unwrap();
    let written = |block: usize| content[block << 20] == 1 + (((block << 20) + 1) % 251) as u8;
    assert!((0..96).all(written));
}

#[test]
fn too_few_descriptors_cost_the_ssd_tier_or_fail_the_open_by_name() {
    let (mut opened, mut refused) = (0, 0);
    for limit in (10..30).chain([40, 64]) {
        let (scratch, script) = (Scratch::default(), Script::overwrites(|script| script));
        let limit = format!("run prlimit --pid $PPID --nofile={limit}:");
        // MPI makes its sockets first.
        let connect = Script::new().all("open").share(0, SIZE).resize(0).all("close");
        let limited = connect.all(limit).then(&script);
        let outcome = limited.job(&scratch, scratch.path("data")).every_stage().run();
        if outcome.assert_no_errors().reported(0, "class") == "MPI_SUCCESS" {
            assert_unharmed(&outcome);
            script.assert_complete(scratch.path("data"));
            opened += 1;
        } else {
            outcome.assert_reported(RANKS, "failed", "open");
            outcome.assert_message(RANKS, &["Too many open files"]);
            refused += 1;
        }
    }
    assert!(opened > 1 && refused > 0, "{opened} opened and {refused} were refused");
}

/// The limit counts for shared memory and logs as well, and the kernel enforces it with a signal.
#[test]
fn a_limit_on_file_size_shrinks_the_memory_and_does_not_kill_the_job() {
    for limit in ["--fsize=1000000000", "--fsize=150000000", "--fsize=1300000"] {
        let outcome = complete_under(&["prlimit", limit], |job| job.setting("memory", "1G"));
        assert_eq!(outcome.stderr, "");
    }
}

#[test]
fn undrained_data_is_recovered_under_a_low_limit_on_file_size() {
    let (scratch, script, low) =
        (Scratch::default(), Script::writer(), ["prlimit", "--fsize=1300000"]);
    let job = script.job(&scratch, scratch.path("data")).every_stage().setting("drain", "lazy");
    assert_unharmed(&job.under(&low).run());
    assert_eq!(scratch.markers().len(), 1);
    let job = Script::reader(|script| script).job(&scratch, scratch.path("data"));
    assert_eq!(assert_unharmed(&job.under(&low).run()).stderr, "");
    script.assert_complete(scratch.path("data"));
}

#[test]
fn a_file_is_read_although_no_file_may_be_written() {
    let scratch = Scratch::default();
    assert_unharmed(&Script::writer().job(&scratch, scratch.path("data")).run());
    let job = Script::reader(|script| script).job(&scratch, scratch.path("data")).every_stage();
    let job = job.record_stats().setting("trace", scratch.path("traces"));
    let outcome = job.under(&["prlimit", "--fsize=0"]).run();
    assert_unharmed(&outcome).assert_stderr(&["without the SSD tier", "statistics", ".trace"]);
}

#[test]
fn memory_under_a_low_limit_on_file_size_is_private_and_a_crash_leaves_none() {
    let wrapper = ["unshare", "-ri", "sh", "-c", r#""$@"; cat /proc/sysvipc/shm >after"#, "sh"];
    let scratch = Scratch::default();
    if !works(&wrapper[..2], &["true"]) {
        return;
    }
    let script = Script::new().all("open").scatter(1).between("run cat /proc/sysvipc/shm >during");
    let job = script.between("run kill -9 $PPID").job(&scratch, scratch.path("data"));
    let outcome = job.under(&["prlimit", "--fsize=2000000"]).within(&wrapper).run();
    assert!(outcome.stdout.contains("EXIT CODE: 9"), "{outcome}");
    let [during, after] = ["during", "after"].map(|name| {
        let table = std::fs::read_to_string(scratch.path(name)).unwrap();
        let mode = |line: &str| line.split_whitespace().nth(2).unwrap().to_owned();
        table.lines().skip(1).map(mode).collect::<Vec<_>>()
    });
    // The first digit says that it is marked for removal.
    assert_eq!((during, after), (vec!["1600".to_owned()], vec![]));
}

#[test]
fn a_write_beyond_the_largest_file_fails_by_itself() {
    let (scratch, script) =
        (Scratch::default(), Script::overwrites(|script| script.on(1, "write 2000000000 8 1")));
    let job = script.job(&scratch, scratch.path("data")).every_stage();
    let outcome = job.under(&["prlimit", "--fsize=1000000000"]).run();
    assert_eq!(outcome.assert_no_errors().reported(1, "failed"), "write");
    assert!(outcome.reported(1, "message").contains("File too large"), "{outcome}");
    assert_eq!([0, 2].map(|rank| outcome.reported(rank, "class")), ["MPI_SUCCESS"; 2]);
    script.assert_complete(scratch.path("data"));
}

#[test]
fn a_stream_of_signals_changes_nothing() {
    for drain in ["sync", "lazy"] {
        let scratch = Scratch::default();
        let script = Script::overwrites(|script| script.share(7, SIZE).resize(SIZE / 2));
        let ticking = Script::new().all("tick 200").then(&script);
        let job = ticking.job(&scratch, scratch.path("data")).every_stage();
        assert_eq!(assert_unharmed(&job.setting("drain", drain).run()).stderr, "");
        run(&mut tool("drain", scratch.path("data"))).assert_success();
        script.assert_complete(scratch.path("data"));
    }
}

#[test]
fn a_rank_that_cannot_reach_the_file_fails_the_open_on_every_rank() {
    let scratch = Scratch::default();
    std::fs::create_dir(scratch.path("empty")).unwrap();
    let stray = ["sh", "-c", r#"[ "$PMI_RANK" != 2 ] || cd empty; exec "$@""#, "sh"];
    let outcome = Script::writer().job(&scratch, "data").every_stage().under(&stray).run();
    outcome
        .assert_reported(RANKS, "class", "MPI_ERR_NO_SUCH_FILE")
        .assert_message(RANKS, &["data"]);
}
