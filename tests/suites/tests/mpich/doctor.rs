//! `slacache doctor` under a real mpiexec: it finds what hosts share, and each fault that is set up.

use std::fs;
use std::path::Path;

use serde::Deserialize;
use slacache_suites::{
    Clients, Cluster, Flash, Job, Mpi, Outcome, Program, Scratch, can_pretend_hosts, command,
    host_name, run,
};
use slacache_testbed::Quirks;

#[derive(Debug, Deserialize)]
struct Finding {
    verdict: String,
    subject: String,
    text: String,
    #[serde(default)]
    hosts: Vec<String>,
}

#[derive(Debug)]
struct Report(Vec<Finding>);

impl Report {
    /// All output must be one JSON list, and the exit status must follow from it.
    #[track_caller]
    fn of(job: Job<'_>) -> Report {
        let outcome = job.arg("--json").run();
        let findings = serde_json::from_str(&outcome.stdout);
        let report = Report(findings.unwrap_or_else(|error| panic!("{error}\n{outcome}")));
        assert_eq!(outcome.status.code(), Some((report.problems() > 0).into()), "{outcome}");
        report
    }

    fn problems(&self) -> usize {
        self.0.iter().filter(|finding| finding.verdict == "problem").count()
    }

    /// Asserts that just one finding has this verdict, subject and words. Returns its hosts.
    #[track_caller]
    fn one(&self, verdict_and_subject: &str, words: &str) -> &[String] {
        let is_it = |it: &&Finding| {
            format!("{} {}", it.verdict, it.subject) == verdict_and_subject
                && it.text.contains(words)
        };
        match self.0.iter().filter(is_it).collect::<Vec<_>>()[..] {
            [found] => &found.hosts,
            _ => panic!("not one {verdict_and_subject:?} with {words:?} in {self:#?}"),
        }
    }

    #[track_caller]
    fn assert_no_problem(&self) -> &Self {
        assert_eq!(self.problems(), 0, "{self:#?}");
        self
    }
}

fn tool(mpi: &Mpi) -> Program {
    mpi.program_at(mpi.path("bin/slacache"))
}

fn doctor(job: Job<'_>) -> Job<'_> {
    job.without_interposer().arg("doctor")
}

fn on_hosts<'a>(scratch: &'a Scratch, mpi: &Mpi, ranks: usize, hosts: usize) -> Job<'a> {
    doctor(Job::new(scratch, &tool(mpi), ranks)).hosts(hosts)
}

fn behind(clients: &Clients) -> Job<'_> {
    doctor(clients.job(&tool(&Mpi::default()), 2)).args(["--home", &clients.path("")])
}

/// Runs `script` in the shell that then becomes the rank, whose number is `$r`.
fn after<'a>(job: Job<'a>, script: &str) -> Job<'a> {
    let script = format!(r#"r=${{PMI_RANK:-$OMPI_COMM_WORLD_RANK}}; {script}; exec "$@""#);
    job.under(&["sh", "-ec", &script, "rank"])
}

fn hosts(numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
    numbers.into_iter().map(host_name).collect()
}

#[track_caller]
fn assert_no_files(listing: &Outcome) {
    assert_eq!(listing.assert_success().stdout, "", "files were left behind");
}

fn files_in(directory: impl AsRef<Path>) -> Outcome {
    run(command("find").arg(directory.as_ref()).args(["!", "-type", "d"]))
}

#[test]
fn under_each_mpi_sound_hosts_give_one_folded_report_and_keep_no_files() {
    if !can_pretend_hosts() {
        return;
    }
    let [open_mpi, mpich] = Mpi::DEBIAN.map(Mpi::debian);
    for (mpi, version) in [(Mpi::default(), "MPI"), (open_mpi, "Open MPI"), (mpich, "MPICH")] {
        let scratch = Scratch::default();
        let report = Report::of(on_hosts(&scratch, &mpi, 4, 3).ssd_tier());
        assert_eq!(report.assert_no_problem().one("ok nodes", "4 rank(s) form 3"), hosts(0..3));
        assert_eq!(report.one("ok version", version), hosts(0..3));
        assert_eq!(report.one("ok home", "free"), hosts(0..3));
        report.one("ok home", "the current directory is tested");
        report.one("ok locks", "ssd1 are seen by other hosts");
        report.one("ok visibility", &format!("{}, hosts see", scratch.root().display()));
        report.one("ok clocks", "agree");
        report.one("ok flash", "ssd0 is shared");
        report.one("ok use", &format!("export SLACACHE_SSD_DIRS={}", scratch.ssd_dirs()));
        assert_no_files(&files_in(scratch.root()));
    }
}

#[test]
fn on_glusterfs_shared_flash_is_told_from_local() {
    for (flash, words) in [(Flash::Shared, "ssd1 is shared"), (Flash::Local, "ssd1 is local")] {
        let Some(cluster) = Cluster::start(2, flash) else { return };
        let job = doctor(cluster.job(&tool(&Mpi::default()), 3)).ssd_tier();
        let report = Report::of(job.args(["--home", &cluster.path("")]));
        assert_eq!(report.assert_no_problem().one("ok flash", words), ["host0", "host1"]);
        report.one("ok mount", "home/ is on fuse.glusterfs");
        report.one("ok locks", "home/ are seen by other hosts");
        report.one("ok visibility", "home/, hosts see");
        assert_no_files(&run(cluster.command(1, "find").args([&cluster.path(""), "-type", "f"])));
    }
}

#[test]
fn clients_that_cache_are_a_problem_that_the_printed_settings_cure() {
    let Some(clients) = Clients::start(Quirks::NFS) else { return };
    let report = Report::of(behind(&clients));
    for fault in ["new name", "old bytes", "old size", "same page"] {
        assert_eq!(report.one("problem visibility", fault), hosts(0..2));
    }
    let text = behind(&clients).run().stdout;
    let (_, settings) = text.split_once("\n\n").expect(&text);
    assert!(settings.ends_with("export SLACACHE_HOME_TYPE=nfs\n"), "{text}");
    let report = Report::of(after(behind(&clients), settings.trim_end()));
    report.assert_no_problem().one("ok home", "home_type=nfs, as it is set; statfs gives posix");
    report.one("ok visibility", "old bytes");
    assert_no_files(&files_in(clients.path("")));
}

#[test]
fn local_locks_and_whole_seconds_are_found_at_home_and_on_flash() {
    let quirks = Quirks { local_locks: true, whole_seconds: true, ..Quirks::NONE };
    let Some(clients) = Clients::start(quirks) else { return };
    let report = Report::of(behind(&clients).setting("ssd_dirs", clients.shared_flash()));
    assert_eq!(report.assert_no_problem().one("warning locks", "one host only"), hosts(0..2));
    report.one("ok locks", "flash are seen by one host only");
    report.one("ok clocks", "shared/ are whole seconds");
    report.one("ok use", "romio_ds_write disable");
}

#[test]
fn caches_that_no_lock_reaches_are_a_problem_under_any_setting() {
    let Some(clients) = Clients::start(Quirks { local_locks: true, ..Quirks::NFS }) else { return };
    let report = Report::of(behind(&clients).setting("home_type", "nfs"));
    report.one("problem visibility", "old bytes after another's write and sync; no setting cures");
}

#[test]
fn home_and_flash_that_only_some_hosts_share_are_problems() {
    if !can_pretend_hosts() {
        return;
    }
    let scratch = Scratch::default();
    let job = on_hosts(&scratch, &Mpi::default(), 3, 3).ssd_tier().args(["--home", "home"]);
    for directory in ["0/home", "1/home", "0/flash", "1/flash"] {
        fs::create_dir_all(scratch.path(directory)).unwrap();
    }
    let report = Report::of(after(job, "cd $((r / 2))").setting("ssd_dirs", "flash"));
    assert_eq!(report.one("problem home", "not the same directory"), hosts([2]));
    assert_eq!(report.one("problem flash", "flash is mixed"), hosts([2]));
    report.one("ok use", "export SLACACHE_SSD_DIRS=none");
    assert_no_files(&files_in(scratch.root()));
}

#[test]
fn one_ranks_own_settings_and_missing_home_are_named_and_hold_up_nobody() {
    if !can_pretend_hosts() {
        return;
    }
    let scratch = Scratch::default();
    let script = "case $r in 1) cd ssd0;; 2) unset SLACACHE_SSD_DIRS;;
        3) export SLACACHE_MEMORY=lots;; esac";
    let job = on_hosts(&scratch, &Mpi::default(), 4, 3).ssd_tier().args(["--home", "ssd1"]);
    let report = Report::of(after(job, script));
    assert_eq!(report.one("problem home", "cannot write in ssd1"), hosts([1]));
    assert_eq!(report.one("ok home", "the same directory"), hosts([0, 2]));
    assert_eq!(report.one("problem settings", "disagree on ssd_dirs"), hosts([2]));
    assert_eq!(report.one("problem settings", "on rank 3"), hosts([0]));
    assert_eq!(report.one("ok flash", "ssd0 is shared"), hosts([0, 1]));
}

#[test]
fn host_that_fails_midway_stops_the_tests_and_no_fault_is_made_up() {
    if !can_pretend_hosts() {
        return;
    }
    let scratch = Scratch::default();
    // A file of one page can be written, but cannot grow.
    let library = preload(&scratch, "full", FULL_DISK);
    let job = on_hosts(&scratch, &Mpi::default(), 3, 3).args(["--home", "home"]);
    fs::create_dir(scratch.path("home")).unwrap();
    let report = Report::of(after(job, &format!("[ $r != 1 ] || export LD_PRELOAD={library}")));
    assert_eq!(report.one("problem home", "No space left"), hosts([1]));
    assert_eq!(report.problems(), 1, "{report:#?}");
    assert_no_files(&files_in(scratch.path("home")));
}

const FULL_DISK: &str = "
    ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
        errno = ENOSPC;
        return offset < 4096 ? syscall(SYS_pwrite64, file, bytes, count, offset) : -1;
    }";

const FAST_CLOCK: &str = "
    int clock_gettime(clockid_t clock, struct timespec *time) {
        int outcome = syscall(SYS_clock_gettime, clock, time);
        time->tv_sec += clock == CLOCK_REALTIME ? 3600 : 0;
        return outcome;
    }";

/// Builds a library that replaces a function of the C library.
fn preload(scratch: &Scratch, name: &str, function: &str) -> String {
    let [source, library] = ["c", "so"].map(|suffix| scratch.path(&format!("{name}.{suffix}")));
    let headers =
        ["errno", "time", "unistd", "sys/syscall"].map(|it| format!("#include <{it}.h>\n"));
    fs::write(&source, headers.concat() + function).unwrap();
    run(command("gcc").args(["-D_GNU_SOURCE", "-shared", "-fPIC", &source, "-o", &library]))
        .assert_success();
    library
}

#[test]
fn host_whose_clock_is_ahead_of_the_others_and_of_the_server_is_named() {
    if !can_pretend_hosts() {
        return;
    }
    let scratch = Scratch::default();
    let script =
        format!("[ $r != 1 ] || export LD_PRELOAD={}", preload(&scratch, "fast", FAST_CLOCK));
    let report = Report::of(after(on_hosts(&scratch, &Mpi::default(), 3, 3), &script));
    assert_eq!(report.one("warning clocks", "s ahead of that of"), hosts([1]));
    assert_eq!(report.one("problem clocks", "s behind the host's clock"), hosts([1]));
    assert_eq!(report.one("ok clocks", "follow the host's clock"), hosts([0, 2]));
}

#[test]
fn current_directory_that_cannot_be_written_is_only_a_warning() {
    let scratch = Scratch::default();
    let report = Report::of(after(on_hosts(&scratch, &Mpi::default(), 2, 1), "cd /proc"));
    report.assert_no_problem().one("warning home", "cannot write in /proc");
    report.one("ok nodes", "2 rank(s) form 1 node(s)");
}

#[test]
fn another_mpis_launcher_is_named_as_the_reason_for_checking_one_host() {
    let scratch = Scratch::default();
    let mpichs_tool = Mpi::debian("mpich").path("bin/slacache");
    let job = Job::new(&scratch, &Mpi::debian("openmpi").program_at(mpichs_tool), 2);
    let report = Report::of(doctor(job));
    report.assert_no_problem().one("warning mpi", "does not know the launcher");
    report.one("ok host", "shared memory works");
}
