//! The ways into a program: `slacache run`, a link, and beside another tool. And what is refused.

use std::path::Path;

use slacache_suites::installation::in_checkout;
use slacache_suites::{Job, Mpi, Outcome, Program, Scratch, command, run};

use super::clients::{assert_fortran_served, fortran};
use crate::opens::assert_pieces;

fn tool(mpi: &Mpi, style: &str) -> Program {
    let (name, source) = (format!("tool-{style}.so"), in_checkout("tests/programs/tool.c"));
    mpi.build(&name, "bin/mpicc", &["-shared", "-fPIC", &format!("-D{style}")], &[source])
}

/// Of two files, one is served. Returns how many opens the tool saw.
fn opens_seen(mpi: &Mpi, preloaded: &[&Path], configure: impl Fn(Job) -> Job) -> usize {
    let scratch = Scratch::default();
    let preloaded = std::env::join_paths(preloaded).unwrap().into_string().unwrap();
    let job = Job::new(&scratch, &mpi.c("copies"), 1).args(["a.h5", "b.log"]).every_stage();
    let job = job.under(&["env", &format!("LD_PRELOAD={preloaded}")]).setting("files", "*.h5");
    let outcome = configure(job.record_stats()).run();
    outcome.assert_no_errors().assert_stderr(&["tool: MPI_Init", "tool: MPI_Finalize"]);
    ["a.h5", "b.log"].iter().for_each(|name| assert_pieces(&scratch.path(name)));
    let written: Vec<_> = scratch.stats().iter().map(|close| close.requested_written).collect();
    assert_eq!(written, [3001 * 240], "{outcome}");
    let opens = outcome.stderr.matches("tool: MPI_File_open").count();
    assert_eq!(outcome.stderr.matches("tool: MPI_File_write_at").count(), opens * 240, "{outcome}");
    opens
}

fn check_beside_a_tool(mpi: &Mpi) {
    // A tool that goes straight on to the MPI must not get the handle of a served file.
    for (style, seen_from_behind) in [("BY_PMPI", 2), ("BY_DLSYM", 1)] {
        let tool = tool(mpi, style);
        assert_eq!(opens_seen(mpi, &[tool.path()], |job| job), 2, "{style}");
        let behind =
            opens_seen(mpi, &[&mpi.interposer(), tool.path()], |job| job.without_interposer());
        assert_eq!(behind, seen_from_behind, "{style}");
    }
}

/// Nothing in a Fortran program refers to MPI's C names.
fn check_linked(mpi: &Mpi) {
    let directory = mpi.path("lib").display().to_string();
    let [search, run_path] = ["-L", "-Wl,--as-needed,-rpath,"].map(|it| format!("{it}{directory}"));
    let program = fortran(mpi, "USE_MPI_F08", "linked", &[&search, &run_path, "-lslacache-mpi"]);
    let scratch = Scratch::default();
    Job::new(&scratch, &program, 2).without_interposer().record_stats().run().assert_no_errors();
    assert_fortran_served(&scratch);
    assert!(doctor(&Mpi::default(), &program).stdout.contains("is linked with that"));
}

fn slacache(mpi: &Mpi, arguments: &[&str], program: &Path) -> Outcome {
    run(command(mpi.path("bin/slacache")).args(arguments).arg(program))
}

fn doctor(mpi: &Mpi, program: &Program) -> Outcome {
    slacache(mpi, &["doctor", "--program"], program.path())
}

/// Both `run` and `doctor` fail, and say all of `parts`.
#[track_caller]
fn assert_refused(mpi: &Mpi, program: &Program, parts: &[&str]) {
    let outcome = slacache(mpi, &["run"], program.path());
    assert_eq!(outcome.assert_one_warning(parts).status.code(), Some(1), "{outcome}");
    let outcome = doctor(mpi, program);
    let says_all = parts.iter().all(|part| outcome.stdout.contains(part));
    assert!(says_all && !outcome.status.success(), "{outcome}");
}

on_each_mpi! {
    it_works_before_and_after_another_tool: check_beside_a_tool;
    linked_fortran_program_is_served: check_linked;
}

#[test]
fn program_of_another_mpi_is_refused_before_it_starts() {
    let [open_mpi, mpich] = Mpi::DEBIAN.map(Mpi::debian);
    assert_refused(&open_mpi, &mpich.c("copies"), &["libmpich.so", "Open MPI", "make interposer"]);
    assert_refused(&mpich, &open_mpi.c("copies"), &["libmpi.so.40", "MPICH", "make interposer"]);
    assert_refused(&Mpi::default(), &open_mpi.c("copies"), &["make interposer"]);
}

#[test]
fn mpi_that_python_loads_later_is_refused_if_it_is_another() {
    let mut python = command(Mpi::debian("mpich").path("bin/slacache"));
    let outcome = run(python.args(["run", "/usr/bin/python3", "-Ic", "from mpi4py import MPI"]));
    assert_eq!(outcome.assert_stderr(&["libmpi.so.40", "built for MPICH"]).status.code(), Some(1));
}

#[test]
fn static_program_is_refused() {
    let (mpi, scratch) = (Mpi::debian("openmpi"), Scratch::default());
    let source = scratch.root().join("static.c");
    std::fs::write(&source, "int PMPI_Comm_rank(void) { return 0; } int main(void) {}").unwrap();
    for (flag, problem) in
        [("-static", "is linked statically"), ("-pie", "MPI linked in statically")]
    {
        let name = format!("static{flag}");
        let program = mpi.build(&name, "/usr/bin/gcc", &[flag], std::slice::from_ref(&source));
        assert_refused(&mpi, &program, &[problem]);
    }
}

#[test]
fn run_becomes_the_program_and_leaves_its_arguments_alone() {
    let mpi = Mpi::debian("openmpi");
    let script =
        r#"echo $$; exec "$0" run sh -c 'echo $$; printf "%s\n" "$@"; exit 7' sh --help -- 'a $b'"#;
    let outcome = run(command("sh").args(["-c", script]).arg(mpi.path("bin/slacache")));
    let lines: Vec<_> = outcome.stdout.lines().collect();
    assert_eq!(lines, [lines[0], lines[0], "--help", "--", "a $b"], "{outcome}");
    assert_eq!(outcome.status.code(), Some(7));
    slacache(&mpi, &["run"], "absent".as_ref()).assert_one_warning(&["absent", "No such file"]);
    slacache(&mpi, &["run"], "mpiexec.openmpi".as_ref()).assert_one_warning(&["launcher first"]);
}

#[test]
fn doctor_names_the_front_end_that_serves_a_program() {
    for (mpi, front_end) in
        [(Mpi::debian("openmpi"), "the interposer"), (Mpi::default(), "the ADIO driver")]
    {
        let outcome = doctor(&mpi, &mpi.c("copies"));
        assert!(
            outcome.assert_success().stdout.contains(&format!("{front_end} serves it")),
            "{outcome}"
        );
    }
}

#[test]
fn build_refuses_a_wrapper_that_is_none() {
    let scratch = Scratch::default();
    for (wrapper, problem) in
        [("absent-mpicc", "no such program"), ("gcc", "cannot build an MPI program")]
    {
        let mut build = command(in_checkout("ci/interposer"));
        let outcome = run(build.env("MPICC", wrapper).env("PREFIX", scratch.root()));
        assert!(!outcome.assert_stderr(&[wrapper, problem]).status.success(), "{outcome}");
    }
}
