//! The tarball of `make package`, as a user meets it: unpacked elsewhere, with no checkout.

use std::fs;

use slacache_suites::installation::in_checkout;
use slacache_suites::{Scratch, command, note_skipped, run};

/// Returns the installation's path.
fn unpack(scratch: &Scratch, directory: &str) -> String {
    let mut made = fs::read_dir(in_checkout("target/package")).expect("run `make package`");
    let tarball = made.next().expect("run `make package`").unwrap().path();
    let prefix = scratch.path(directory);
    fs::create_dir(&prefix).unwrap();
    run(command("tar").arg("-xf").arg(tarball).args(["--strip-components=1", "-C", &prefix]))
        .assert_success();
    prefix
}

/// `$1` is the checkout, and `$2` the installation. The compilers' run paths alone must find the
/// library, and so must those of the programs in the package.
const USERS_SESSION: &str = r#"
    mount -t tmpfs empty "$1"
    test ! -e "$1/Makefile"
    eval "$(modulecmd bash load "$2/share/modulefiles/slacache")"
    test "$(command -v mpicc)" = "$2/bin/mpicc"
    test "$(pkg-config --variable=libdir mpich)" -ef "$2/lib"
    unset LD_LIBRARY_PATH
    mpicc -std=c11 bench/*.c -o btio
    mpifort padded.f90 -o padded
    export SLACACHE_STATS=stats.jsonl SLACACHE_SSD_DIRS="$PWD"
    mpiexec -n 4 ./btio btio --edge 24 --dumps 40 slacache:btio.out
    mpiexec -n 4 slacache-bench btio --edge 24 --dumps 40 --read slacache:btio.out
    mpiexec -n 2 ./padded slacache:fortran.out
    slacache status
"#;

#[test]
fn with_the_checkout_gone_the_package_compiles_and_runs_btio() {
    let namespaces = if rustix::process::geteuid().is_root() { "-m" } else { "-rm" };
    let probe = run(command("unshare").args([namespaces, "true"]));
    if !probe.status.success() {
        return note_skipped(&format!("cannot hide the checkout: {}", probe.stderr));
    }
    let scratch = Scratch::default();
    let prefix = unpack(&scratch, "opt");
    let sources = ["tests/bench", "tests/programs/padded.f90"].map(in_checkout);
    run(command("cp").arg("-r").args(sources).arg(scratch.root())).assert_success();

    let outcome = run(command("unshare")
        .current_dir(scratch.root())
        .env_remove("LD_LIBRARY_PATH")
        .env("MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "127.0.0.1")
        .args([namespaces, "bash", "-exc", USERS_SESSION, "session"])
        .arg(in_checkout("").canonicalize().unwrap())
        .arg(prefix));
    assert_eq!(outcome.assert_no_errors().stdout.matches("verified").count(), 2, "{outcome}");
    assert_eq!(scratch.stats()[0].requested_written, 24 * 24 * 24 * 40 * 40);
}

#[test]
fn the_compilers_refuse_a_place_that_they_cannot_work_from_and_say_so() {
    let scratch = Scratch::default();
    let prefix = unpack(&scratch, "my programs");
    for compiler in ["mpicc", "mpifort"] {
        let outcome = run(command(format!("{prefix}/bin/{compiler}")).arg("-show"));
        assert!(!outcome.status.success(), "{outcome}");
        outcome.assert_one_warning(&[&prefix, "move the installation"]);
    }
}
