//! What the installed library looks like from outside, and which sources the build refuses.

use std::fs;
use std::path::Path;

use slacache_suites::installation::{in_checkout, installed};
use slacache_suites::{Mpi, Outcome, Scratch, command, run};

/// Mangled Rust, Rust's runtime, and LMDB: a program may link its own copy of any of them.
fn is_private(symbol: &str) -> bool {
    let prefixes =
        ["_ZN", "_R", "rust_", "__rust", "__rdl_", "__rg_", "mdb_", "shim_", "slacache_"];
    prefixes.iter().any(|prefix| symbol.starts_with(prefix))
}

pub fn exported_by(library: &Path) -> Vec<String> {
    let outcome =
        run(command("nm").args(["-D", "--defined-only", "--format=just-symbols"]).arg(library));
    outcome.assert_success().stdout.lines().map(String::from).collect()
}

#[test]
fn neither_front_end_exports_a_rust_or_lmdb_symbol() {
    for library in [installed("lib/libmpi.so.12"), Mpi::debian("openmpi").interposer()] {
        let symbols = exported_by(&library);
        assert!(symbols.contains(&"MPI_File_open".into()), "{symbols:?}");
        let leaked: Vec<_> = symbols.iter().filter(|name| is_private(name)).collect();
        assert!(leaked.is_empty(), "{} shows {leaked:?}", library.display());
    }
}

#[test]
fn libmpi_also_has_the_name_that_debians_programs_ask_for() {
    let [ours, debians] = ["lib/libmpi.so.12", "lib/libmpich.so.12"]
        .map(|library| fs::canonicalize(installed(library)).expect(library));
    assert_eq!(ours, debians);
}

#[track_caller]
fn refusal_of(source: &str) -> Outcome {
    let outcome = run(command(in_checkout("romio-patch/build-mpich")).env("MPICH_SRC", source));
    assert!(!outcome.status.success(), "{outcome}");
    outcome
}

#[test]
fn the_build_refuses_another_version_of_mpich_and_names_the_one_that_fits() {
    let scratch = Scratch::default();
    fs::create_dir_all(scratch.path("mpich/maint")).unwrap();
    let version = "m4_define([MPICH_VERSION_m4],[3.4.1])dnl\n";
    fs::write(scratch.path("mpich/maint/version.m4"), version).unwrap();
    let [directory, tarball] = ["mpich", "mpich.tar"].map(|name| scratch.path(name));
    let mut tar = command("tar");
    run(tar.current_dir(scratch.root()).args(["-cf", &tarball, "mpich"])).assert_success();
    for source in [directory, tarball] {
        refusal_of(&source).assert_stderr(&[&source, "3.4.1", "4.0.2"]);
    }
}

#[test]
fn the_build_refuses_a_directory_that_is_not_mpich() {
    let scratch = Scratch::default();
    let source = scratch.path("");
    refusal_of(&source).assert_stderr(&[&source, "not MPICH"]);
}
