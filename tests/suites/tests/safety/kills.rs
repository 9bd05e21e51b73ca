//! Jobs and commands are killed at seeded moments, and nothing that was synced is lost.

use std::fs;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use slacache_suites::{Job, Scratch, can_pretend_hosts, run};

use crate::script::*;

/// Kills one rank or all, within a few milliseconds of this step.
fn die(script: Script, random: &mut Rng) -> Script {
    let delay = 1 << random.u32(4..14);
    script.on(random.i32(-1..RANKS as i32), format!("die {}", random.u32(..delay)))
}

/// The job cannot end before its kill.
fn await_death(script: Script) -> Script {
    script.between("run sleep 100")
}

fn doomed_workload(random: &mut Rng) -> Script {
    let (mut script, fatal) = (Script::new().all("open").scatter(1), random.usize(..12));
    for step in 0..12 {
        if step == fatal {
            script = die(script, random);
        }
        script = match random.usize(..10) {
            0..3 => script.scatter(random.usize(1..5)),
            3..5 => script.share(random.usize(..SIZE), random.usize(1..SIZE / 2)),
            5 => script.resize(random.usize(..SIZE)),
            6 => script.close().all("open"),
            _ => script.sync(),
        };
    }
    await_death(script.close())
}

/// Returns whether the kill came before the command's end.
fn interrupt(mut command: Command, random: &mut Rng) -> bool {
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    sleep(Duration::from_micros(random.u64(..12_000)));
    child.kill().unwrap();
    let status = child.wait().unwrap();
    assert!(status.success() || status.code().is_none(), "{command:?} failed");
    !status.success()
}

#[track_caller]
fn run_to_death(job: Job) {
    let outcome = job.run();
    let died = !outcome.status.success() && !outcome.stdout.contains("No Errors");
    // The others may notice a dead rank as an error of MPI's, but never as wrong data or ours.
    assert!(died && !outcome.stderr.contains("slacache:"), "{outcome}");
}

/// Returns how many recoveries were killed too.
fn crash_and_recover(seed: u64, hosts: usize) -> usize {
    let (scratch, random) = (Scratch::default(), &mut Rng::with_seed(seed));
    let (home, script) = (scratch.path("data"), doomed_workload(random));
    let (lazy, placed) = (seed % 4 < 2, seed % 8 == 7);
    let admit = ["all", "all", "selective", "none"][random.usize(..4)];
    let capacity = ["64M", "1M"][random.usize(..2)];
    let job = |script: &Script| {
        let job = script.job(&scratch, &home).hosts(hosts).ssd_tier().setting("admit", admit);
        let job = job.setting("ssd_capacity", capacity);
        let job = job.setting("drain", if lazy { "lazy" } else { "sync" });
        if placed { job.placed() } else { job }
    };
    run_to_death(job(&script));
    let [synced, begun] = progress(&scratch);
    let (verb, mut killed) = (if placed { "export" } else { "drain" }, 0);
    if lazy || placed {
        for _ in 0..2 {
            killed += usize::from(interrupt(tool(verb, &home), random));
        }
    }
    if placed || lazy && random.bool() {
        run(&mut tool(verb, &home)).assert_success();
    } else if lazy {
        let reopen = |script: Script| script.all("open").all("close");
        run_to_death(
            job(&await_death(reopen(die(Script::new(), random)))).setting("drain", "sync"),
        );
        killed += 1;
        assert_unharmed(&job(&reopen(Script::new())).setting("drain", "sync").run());
    }
    let found = fs::read(&home).unwrap();
    script.history.allows(&found, synced, begun).unwrap_or_else(|problem| panic!("{problem}"));

    // The wreck is no obstacle to the next job, and is gone after it.
    let next = Script::new().all("open").all("resize 0").scatter(1).all("close");
    assert_unharmed(&job(&next).setting("drain", "sync").run());
    next.assert_complete(&home);
    assert_eq!(flash_files(&scratch, ".log"), [] as [std::path::PathBuf; 0]);
    killed
}

fn crash_each(seeds: std::ops::Range<u64>, hosts: impl Fn(u64) -> usize) {
    let named = |seed| {
        let thread = std::thread::Builder::new().name(format!("seed {seed}"));
        let hosts = hosts(seed);
        thread
            .spawn(move || crash_and_recover(seed, hosts))
            .unwrap()
            .join()
            .expect("a sound recovery")
    };
    let recoveries: usize = seeds.clone().map(named).sum();
    println!("killed {} jobs and {recoveries} recoveries", seeds.count());
    assert!(recoveries > 0);
}

#[test]
fn forty_jobs_killed_at_any_moment_keep_every_synced_byte() {
    crash_each(0..40, |_| 1);
}

#[test]
fn jobs_on_two_and_three_hosts_killed_at_any_moment_keep_every_synced_byte() {
    if can_pretend_hosts() {
        crash_each(2000..2024, |seed| 2 + seed as usize / 8 % 2);
    }
}

#[test]
#[ignore = "slow"]
fn a_thousand_jobs_killed_at_any_moment_keep_every_synced_byte() {
    let most_hosts = if can_pretend_hosts() { RANKS } else { 1 };
    crash_each(40..1040, |seed| 1 + seed as usize / 8 % most_hosts);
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
