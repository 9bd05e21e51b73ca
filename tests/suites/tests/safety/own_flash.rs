//! `drain=lazy` on hosts that each have their own flash, and the Slurm epilog that drains it.

use std::fs;
use std::ops::Range;
use std::process::Command;

use slacache_suites::installation::installed;
use slacache_suites::{Job, Outcome, Scratch, can_pretend_hosts, host_name, run};

use crate::script::*;

/// Each rank's stretch reaches into domains that no other rank writes.
const SHARE: usize = 2 << 20;

struct Parts {
    scratch: Scratch,
    script: Script,
}

impl Parts {
    /// Leaves a part of the file on each of three hosts.
    fn leave() -> Option<Parts> {
        let script = Script::new().all("open").stretches(SHARE).close();
        let parts = can_pretend_hosts().then(|| Parts { scratch: Scratch::default(), script })?;
        assert_unharmed(&parts.job(&parts.script, 0..RANKS).run());
        assert_eq!(fs::read(parts.home()).unwrap().len(), 0);
        Some(parts)
    }

    fn home(&self) -> String {
        self.scratch.path("data")
    }

    fn job(&self, script: &Script, hosts: Range<usize>) -> Job<'_> {
        let job = script.job(&self.scratch, self.home()).every_stage();
        job.hosts_with_own_flash(hosts).setting("drain", "lazy")
    }

    /// Each rank checks the whole file.
    fn read_on(&self, hosts: Range<usize>) -> Outcome {
        let read = format!("read 0 {} 1", RANKS * SHARE);
        self.job(&Script::new().all("open-to-read").all(read).all("close"), hosts).run()
    }

    fn tool(&self, host: usize, words: &[&str]) -> Command {
        let mut tool = self.scratch.command_on(host, installed("bin/slacache"));
        tool.args(words);
        tool
    }

    fn epilog(&self, host: usize) -> Outcome {
        let config = self.scratch.path("epilog.conf");
        let dirs = self.scratch.ssd_dirs().replace(',', ", ");
        fs::write(&config, format!("SLACACHE_SSD_DIRS='{dirs},/gone'\n")).unwrap();
        let script = r#"SLURM_JOB_ID=7 SLURM_JOB_UID=$(id -u) exec "$0""#;
        let mut epilog = self.scratch.command_on(host, "sh");
        epilog.args(["-c", script]).arg(installed("share/slacache/slurm-epilog"));
        run(epilog.env_remove("SLACACHE_SSD_DIRS").env("SLACACHE_EPILOG_CONFIG", config))
    }

    #[track_caller]
    fn assert_complete(&self) {
        self.script.assert_complete(self.home());
        assert_eq!(self.scratch.markers(), [""; 0]);
    }
}

fn named_hosts(text: &str) -> Vec<usize> {
    (0..RANKS).filter(|&host| text.contains(&host_name(host))).collect()
}

#[test]
fn later_job_on_the_same_hosts_reads_their_flash_and_one_on_others_is_told_the_hosts() {
    let Some(parts) = Parts::leave() else { return };
    assert_unharmed(&parts.read_on(0..RANKS));
    assert_eq!(fs::read(parts.home()).unwrap().len(), 0, "it was read where it lay");
    assert_eq!(named_hosts(parts.read_on(RANKS..RANKS + 2).reported(0, "message")), [0, 1, 2]);
    // A job sends home what its hosts can reach.
    assert_eq!(named_hosts(parts.read_on(1..4).reported(2, "message")), [0]);
    assert_unharmed(&parts.read_on(0..1));
    run(&mut parts.tool(0, &["drain"])).assert_success();
    parts.assert_complete();
}

#[test]
fn drains_in_any_order_complete_the_file_and_status_names_the_hosts_that_are_left() {
    for order in [[0, 1, 2], [2, 0, 1], [1, 2, 0]] {
        let Some(parts) = Parts::leave() else { return };
        for (done, &host) in order.iter().enumerate() {
            let mut left = order[done..].to_vec();
            left.sort();
            let status = run(&mut parts.tool(RANKS, &["status", &parts.home()]));
            assert_eq!(named_hosts(&status.assert_success().stdout), left);
            let outcome = run(&mut parts.tool(host, &["drain"]));
            left.retain(|&other| other != host);
            assert_eq!(outcome.status.success(), left.is_empty(), "{outcome}");
            assert_eq!(named_hosts(&outcome.stderr), left);
        }
        parts.assert_complete();
    }
}

#[test]
fn epilogs_that_run_at_once_all_succeed_and_complete_the_file() {
    let Some(parts) = Parts::leave() else { return };
    let parts = &parts;
    parts.epilog(RANKS).assert_success();
    std::thread::scope(|scope| {
        for host in 0..RANKS {
            scope.spawn(move || {
                let mut drain = parts.tool(host, &["drain", "--local"]);
                let outcome = if host == 0 { run(&mut drain) } else { parts.epilog(host) };
                outcome.assert_success();
            });
        }
    });
    parts.assert_complete();
}

#[test]
fn epilog_reports_a_file_that_it_cannot_complete_and_keeps_its_data() {
    let Some(parts) = Parts::leave() else { return };
    fs::write(parts.home(), "outside").unwrap();
    let outcome = parts.epilog(1);
    outcome.assert_stderr(&["job 7", &parts.home(), "changed behind", "not every file"]);
    assert_eq!(outcome.status.code(), Some(1));
    for host in 0..RANKS {
        run(&mut parts.tool(host, &["drain", "--force", "--local", &parts.home()]))
            .assert_success();
    }
    parts.assert_complete();
}

#[test]
fn each_host_frees_its_part_of_a_file_that_another_has_deleted() {
    let Some(parts) = Parts::leave() else { return };
    run(&mut parts.tool(RANKS, &["delete", &parts.home()])).assert_success();
    for host in 0..RANKS {
        parts.epilog(host).assert_success();
        assert!(run(&mut parts.tool(host, &["status"])).stdout.contains("\n0 B held"));
    }
    assert_eq!(parts.scratch.markers(), [""; 0]);
}

#[test]
fn file_that_a_later_job_truncates_loses_its_parts_on_every_host() {
    let Some(parts) = Parts::leave() else { return };
    let script = Script::new().truncate(0).all("open").share(SHARE + 10, 9000).close();
    assert_eq!(assert_unharmed(&parts.job(&script, 0..RANKS).run()).stderr, "");
    (0..RANKS).for_each(|host| _ = parts.epilog(host).assert_success());
    Parts { script, ..parts }.assert_complete();
}
