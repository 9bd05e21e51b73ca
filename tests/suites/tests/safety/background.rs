//! A job under `drain=background` ends only when its files are complete, or says that they are not.

use std::fs;
use std::path::PathBuf;

use slacache_suites::{Job, Scratch, can_pretend_hosts, markers_in, run};
use slacache_testbed::{Figures, Testbed, Tier};

use crate::script::*;

/// Its disks take over half a second for a file.
struct SlowHome {
    testbed: Testbed,
    scratch: Scratch,
    home: PathBuf,
    hosts: usize,
}

fn on_one_host_and_three(test: impl Fn(&SlowHome)) {
    for hosts in [1, RANKS].into_iter().filter(|&hosts| hosts == 1 || can_pretend_hosts()) {
        let figures = Figures { hdd_servers: 2, hdd_speed: 1, ..Figures::default() };
        let Some(testbed) = Testbed::mount_or_skip(&figures) else { return };
        let (home, scratch) = (testbed.pfs().join("data"), Scratch::default());
        test(&SlowHome { testbed, scratch, home, hosts });
    }
}

impl SlowHome {
    fn job(&self, script: &Script) -> Job<'_> {
        let job = script.job(&self.scratch, &self.home).hosts(self.hosts);
        job.setting("memory", "16M").setting("drain", "background")
    }

    fn fill_up(&self) -> String {
        format!("run echo fault pfs full:100K >'{}'", self.testbed.root().join("control").display())
    }

    #[track_caller]
    fn assert_complete(&self, script: &Script) {
        script.assert_complete(&self.home);
        assert_eq!(markers_in(&self.testbed.pfs()), [""; 0]);
    }
}

fn checkpoint() -> Script {
    Script::new().all("open").share(0, SIZE).close_in_background()
}

#[test]
fn finalize_and_exit_wait_for_a_file_that_status_shows_as_draining() {
    for ending in ["barrier", "exit"] {
        on_one_host_and_three(|site| {
            let status = tool("status", &site.home);
            let (tool, home) = (status.get_program().display(), site.home.display());
            let script = checkpoint().between(format!("run '{tool}' status '{home}'")).all(ending);
            let outcome = site.job(&script).ssd_tier().run();
            assert!(outcome.stdout.contains("a running job is sending home"), "{outcome}");
            site.assert_complete(&script);
        });
    }
}

#[test]
fn abort_leaves_a_closed_file_whole_at_home_or_on_flash() {
    on_one_host_and_three(|site| {
        let script = checkpoint().on(1, "abort").all("barrier");
        assert!(!site.job(&script).ssd_tier().run().status.success());
        run(&mut tool("drain", &site.home)).assert_success();
        site.assert_complete(&script);
    });
}

#[test]
fn error_after_the_close_names_the_file_fails_the_job_and_keeps_the_data() {
    on_one_host_and_three(|site| {
        let script = checkpoint().between(site.fill_up());
        let outcome = site.job(&script).ssd_tier().run();
        outcome.assert_reported(RANKS, "class", "MPI_SUCCESS");
        outcome.assert_stderr(&["pfs/data was closed", "No space", "kept on flash"]);
        assert!(!outcome.status.success(), "{outcome}");
        assert!(!run(tool("status", &site.home).arg("--check")).status.success());

        site.testbed.set_fault(Tier::Pfs, None);
        run(&mut tool("drain", &site.home)).assert_success();
        site.assert_complete(&script);
    });
}

#[test]
fn with_no_flash_such_an_error_leaves_a_file_that_no_open_takes_for_whole() {
    on_one_host_and_three(|site| {
        let outcome = site.job(&checkpoint().between(site.fill_up())).run();
        outcome.assert_stderr(&["pfs/data was closed", "No space", "part of the data is lost"]);
        assert!(!outcome.status.success(), "{outcome}");

        site.testbed.set_fault(Tier::Pfs, None);
        site.job(&Script::reader(|it| it)).run().assert_message(RANKS, &["incomplete"]);
        assert!(run(&mut tool("status", &site.home)).stdout.contains("lost with its job"));
        assert_unharmed(&site.job(&Script::new().between("delete")).run());
        assert_eq!(fs::read_dir(site.testbed.pfs()).unwrap().count(), 0);
    });
}

#[test]
fn file_that_is_moved_to_another_directory_while_it_drains_opens_whole_there() {
    on_one_host_and_three(|site| {
        let (directory, old) = (site.testbed.pfs().join("kept"), site.home.display());
        let moved = directory.join("data");
        fs::create_dir(&directory).unwrap();
        let script = Script::new().all("open").scatter(1).close_in_background();
        let script = script
            .between(format!("run mv '{old}' '{}'", moved.display()))
            .all(format!("name slacache:{}", moved.display()))
            .then(&Script::reader(|it| it));
        assert_unharmed(&site.job(&script).ssd_tier().run());
        script.assert_complete(&moved);
        assert_eq!([markers_in(&directory), markers_in(&site.testbed.pfs())].concat(), [""; 0]);
    });
}

#[test]
fn programs_own_truncate_comes_after_the_data_that_is_still_draining() {
    for size in [0, SIZE / 3] {
        on_one_host_and_three(|site| {
            let script = checkpoint().truncate(size).all("open").share(SIZE / 2, 9000).all("close");
            assert_eq!(assert_unharmed(&site.job(&script).ssd_tier().run()).stderr, "");
            site.assert_complete(&script);
        });
    }
}
