//! Jobs and commands are killed at seeded moments, and nothing that was synced is lost.

use std::fs;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use slacache_suites::installation::installed;
use slacache_suites::{Job, Scratch, can_pretend_hosts, command, run};

use crate::script::*;

/// Kills one rank or all, within a few milliseconds of this step.
fn die(script: Script, random: &mut Rng) -> Script {
    let delay = 1 << random.u32(4..14);
    script.on(random.i32(-1..RANKS as i32), format!("die {}", random.u32(..delay)))
}

/// The job cannot end before its kill. A child process would hide its rank's death from the launcher.
fn await_death(script: Script) -> Script {
    script.between("pause 100000000")
}

fn doomed_workload(random: &mut Rng, drain: &str) -> Script {
    let (mut script, fatal) = (Script::new().all("open").scatter(1), random.usize(..15));
    let close = if drain == "background" { Script::close_in_background } else { Script::close };
    for step in 0..12 {
        if step == fatal {
            script = die(script, random);
        }
        script = match random.usize(..11) {
            0..3 => script.scatter(random.usize(1..5)),
            3..5 => script.share(random.usize(..SIZE), random.usize(1..SIZE / 2)),
            5 => script.resize(random.usize(..SIZE)),
            6 => close(script).all("open"),
            7 => close(script).all(format!("pause {}", random.u32(..20_000))).all("open"),
            _ => script.sync(),
        };
    }
    // The others come during the last close, or during the drain behind it.
    await_death(match fatal {
        12 => close(die(script.scatter(2), random)),
        13.. => die(close(script.scatter(2)), random),
        _ => close(script),
    })
}

/// Returns whether the kill came before the command's end.
fn interrupt(mut command: Command, random: &mut Rng) -> bool {
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    sleep(Duration::from_micros(random.u64(..12_000)));
    child.kill().unwrap();
    let status = child.wait().unwrap();
    // It fails while other hosts hold parts.
    assert!(status.code().is_none_or(|code| code <= 1), "{command:?} crashed");
    status.code().is_none()
}

#[track_caller]
fn run_to_death(job: Job) {
    let outcome = job.run();
    let died = !outcome.status.success() && !outcome.stdout.contains("No Errors");
    // The others may notice a dead rank as an error of MPI's, but never as wrong data or ours.
    assert!(died && !outcome.stderr.contains("slacache:"), "{outcome}");
}

/// What a seed's job runs on.
#[derive(Clone, Copy)]
struct Case {
    seed: u64,
    hosts: usize,
    drain: &'static str,
    placed: bool,
}

impl Case {
    /// Any kind of drain, or a placed file.
    fn any(seed: u64, hosts: usize) -> Case {
        let drain = ["lazy", "background", "sync", "sync"][seed as usize % 4];
        Case { seed, hosts, drain, placed: seed % 8 == 7 }
    }

    fn deferred(seed: u64, hosts: usize) -> Case {
        Case { seed, hosts, drain: ["lazy", "background"][seed as usize % 2], placed: false }
    }
}

#[derive(Debug, Default)]
struct Tally {
    jobs: usize,
    recoveries: usize,
    /// Jobs that left a marker, and those among them that lost what they had closed.
    marked: usize,
    refused: usize,
}

/// Runs `slacache drain` on each host, one after another or all at once. Returns whether any said
/// that the file is complete.
fn drain_on_each(commands: Vec<Command>, random: &mut Rng) -> bool {
    let (mut commands, mut outcomes) = (commands, Vec::new());
    random.shuffle(&mut commands);
    for some in commands.chunks_mut(if random.bool() { 1 } else { RANKS }) {
        std::thread::scope(|scope| {
            let threads = Vec::from_iter(some.iter_mut().map(|it| scope.spawn(|| run(it))));
            outcomes.extend(threads.into_iter().map(|thread| thread.join().unwrap()));
        });
    }
    for outcome in outcomes.iter().filter(|outcome| !outcome.status.success()) {
        let causes = ["is on the flash of host", "incomplete: its job ended"];
        assert!(causes.iter().any(|cause| outcome.stderr.contains(cause)), "{outcome}");
    }
    outcomes.iter().any(|outcome| outcome.status.success())
}

fn crash_and_recover(Case { seed, hosts, drain, placed }: Case, tally: &mut Tally) {
    let (scratch, random) = (Scratch::default(), &mut Rng::with_seed(seed));
    let (home, script) = (scratch.path("data"), doomed_workload(random, drain));
    let admit = ["all", "all", "selective", "none"][random.usize(..4)];
    let (capacity, memory) = (["64M", "1M"][random.usize(..2)], ["64K", "4M"][random.usize(..2)]);
    let own_flash = hosts > 1 && !placed && random.bool();
    let job = |script: &Script, drain: &str| {
        let job = script.job(&scratch, &home).hosts(hosts).ssd_tier().setting("admit", admit);
        let job = job.setting("ssd_capacity", capacity).setting("memory", memory);
        let job = if own_flash { job.hosts_with_own_flash(0..hosts) } else { job };
        if placed { job.placed() } else { job }.setting("drain", drain)
    };
    let on_each_host = |words: &[&str]| {
        let on = |host| match own_flash {
            true => scratch.command_on(host, installed("bin/slacache")),
            false => command(installed("bin/slacache")),
        };
        let mut commands = Vec::from_iter((0..hosts).map(on));
        commands.iter_mut().for_each(|it| _ = it.args(words).arg(&home));
        commands
    };
    let is_marked = || scratch.markers().iter().any(|name| name.contains("undrained"));
    run_to_death(job(&script, drain));
    let [synced, closed, begun] = progress(&scratch);
    let assert_has = |step: usize| {
        let found = fs::read(&home).unwrap();
        script.history.allows(&found, step, begun).unwrap_or_else(|problem| panic!("{problem}"));
    };
    if !is_marked() && !placed {
        assert_has(synced.max(closed));
    }
    (tally.jobs, tally.marked) = (tally.jobs + 1, tally.marked + usize::from(is_marked()));

    let (verb, reopen) =
        (if placed { "export" } else { "drain" }, |it: Script| it.all("open").all("close"));
    for _ in (0..2).filter(|_| drain != "sync" || placed) {
        let command = on_each_host(&[verb]).swap_remove(random.usize(..hosts));
        tally.recoveries += usize::from(interrupt(command, random));
    }
    let is_complete = if placed {
        run(&mut tool(verb, &home)).assert_success().status.success()
    } else if drain == "lazy" && random.bool() {
        let doomed = await_death(reopen(die(Script::new(), random)));
        run_to_death(job(&doomed, ["sync", "lazy", "background"][random.usize(..3)]));
        tally.recoveries += 1;
        let outcome = job(&reopen(Script::new()), "sync").run();
        assert_unharmed(&outcome).status.success()
    } else {
        // All at once, each may end before the last has begun.
        drain_on_each(on_each_host(&["drain"]), random) || !is_marked()
    };
    assert_has(if is_complete { synced.max(closed) } else { synced });
    if !is_complete {
        assert!(drain == "background" && is_marked());
        job(&reopen(Script::new()), drain).run().assert_message(RANKS, &["incomplete"]);
        run(&mut on_each_host(&["drain", "--force"])[0]).assert_success();
        tally.refused += 1;
    }
    assert!(!is_marked());

    // The wreck is no obstacle to the next job, and is gone after it.
    let next = Script::new().all("open").all("resize 0").scatter(1).all("close");
    assert_unharmed(&job(&next, "sync").run());
    next.assert_complete(&home);
    for mut evict in on_each_host(&["evict"]) {
        run(evict.env("SLACACHE_SSD_DIRS", scratch.ssd_dirs())).assert_success();
    }
    let logs = run(command("find").arg(scratch.root()).args(["-name", "*.log"]));
    assert_eq!(logs.assert_success().stdout, "");
}

fn crash_each(seeds: std::ops::Range<u64>, case: impl Fn(u64) -> Case) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        let (thread, case) = (std::thread::Builder::new().name(format!("seed {seed}")), case(seed));
        std::thread::scope(|scope| {
            let thread = thread.spawn_scoped(scope, || crash_and_recover(case, &mut tally));
            thread.unwrap().join().expect("a sound recovery");
        });
    }
    println!("{tally:?}");
    assert!(tally.recoveries > 0 && tally.marked > 0);
    tally
}

#[test]
fn forty_jobs_killed_at_any_moment_keep_every_synced_byte() {
    crash_each(0..40, |seed| Case::any(seed, 1));
}

#[test]
fn jobs_on_two_and_three_hosts_killed_at_any_moment_keep_every_synced_byte() {
    if can_pretend_hosts() {
        crash_each(2000..2016, |seed| Case::any(seed, 2 + seed as usize / 8 % 2));
        crash_each(2016..2040, |seed| Case::deferred(seed, 2 + seed as usize / 2 % 2));
    }
}

fn most_hosts() -> usize {
    if can_pretend_hosts() { RANKS } else { 1 }
}

#[test]
#[ignore = "slow"]
fn a_thousand_jobs_killed_at_any_moment_keep_every_synced_byte() {
    let most_hosts = most_hosts();
    crash_each(40..1040, |seed| Case::any(seed, 1 + seed as usize / 8 % most_hosts));
}

#[test]
#[ignore = "slow"]
fn a_thousand_jobs_killed_with_undrained_data_leave_no_incomplete_file_unmarked() {
    const AT_ONCE: u64 = 4;
    let most_hosts = most_hosts();
    let case = |seed| Case::deferred(seed, 1 + seed as usize / 2 % most_hosts);
    let refused: usize = std::thread::scope(|scope| {
        let seeds = |share| 3000 + share * 1000 / AT_ONCE..3000 + (share + 1) * 1000 / AT_ONCE;
        let threads =
            Vec::from_iter((0..AT_ONCE).map(|it| scope.spawn(move || crash_each(seeds(it), case))));
        threads.into_iter().map(|thread| thread.join().unwrap().refused).sum()
    });
    assert!(refused > 0, "no kill came between a close and its commit");
}

#[test]
fn job_killed_after_it_has_reused_flash_beside_clean_data_leaves_no_log_behind() {
    let scratch = Scratch::default();
    let home = scratch.path("data");
    let job =
        |script: &Script| script.job(&scratch, &home).every_stage().setting("ssd_capacity", "1M");
    let first = Script::new().all("open").scatter(8).close().all("open");
    run_to_death(job(&await_death(first.scatter(1).scatter(1).scatter(1).all("die 0"))));
    assert_unharmed(&job(&Script::new().all("open").resize(0).all("close")).run());
    run(tool("evict", &home).env("SLACACHE_SSD_DIRS", scratch.ssd_dirs())).assert_success();
    assert_eq!(flash_files(&scratch, ".log").len(), 0);
}

#[test]
fn a_lazy_job_killed_after_a_sync_is_recovered_by_a_drain_or_an_open() {
    for by_drain in [true, false] {
        let scratch = Scratch::default();
        let home = scratch.path("data");
        let script =
            await_death(Script::new().all("open").scatter(1).scatter(2).sync().all("die 0"));
        run_to_death(script.job(&scratch, &home).every_stage().setting("drain", "lazy"));
        assert!(script.history.allows(&fs::read(&home).unwrap(), 2, 2).is_err(), "it was on flash");
        if by_drain {
            run(&mut tool("drain", &home)).assert_success();
        } else {
            assert_unharmed(&Script::new().all("open").all("close").job(&scratch, &home).run());
        }
        script.assert_complete(&home);
    }
}
