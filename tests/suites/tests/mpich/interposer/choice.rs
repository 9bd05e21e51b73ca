//! The setting `files`, and the prefixes.

use std::fs;

use slacache_suites::{Job, Mpi, Scratch};

use crate::opens::assert_pieces;

/// Writes `names` in one job, and returns the files that were served.
fn served(mpi: &Mpi, files: &str, names: &[&str]) -> Vec<String> {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &mpi.c("copies"), 2).every_stage().force_driver("slacache");
    job.record_stats().setting("files", files).args(names).run().assert_no_errors();
    for name in names {
        let path = name.trim_start_matches("slacache:").trim_start_matches("ufs:");
        assert_pieces(&scratch.path(path.split(',').next().unwrap()));
    }
    let closes = scratch.stats().into_iter();
    closes.map(|close| close.file.rsplit('/').next().unwrap().into()).collect()
}

fn check_choice(mpi: &Mpi) {
    let names = ["a.h5", "b.log", "slacache:c.log", "12:00.nc", "d.txt,./d.txt"];
    // Rank 0 alone would leave the last file to the MPI.
    let found = served(mpi, "*.{h5,nc}, [.]/d.txt", &names);
    assert_eq!(found, ["a.h5", "c.log", "12:00.nc", "d.txt"]);
}

fn check_bad_glob(mpi: &Mpi) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &mpi.c("errors"), 2).force_driver("slacache");
    let outcome = job.setting("files", "*.{h5").args(["create", "data"]).run();
    outcome
        .assert_reported(2, "class", "MPI_ERR_INFO_VALUE")
        .assert_message(2, &["*.{h5", "globs"]);
    assert!(!fs::exists(scratch.path("data")).unwrap());
}

on_each_mpi! {
    only_chosen_and_prefixed_files_are_served: check_choice;
    bad_glob_fails_the_open: check_bad_glob;
}

#[test]
fn forced_adio_driver_serves_only_the_chosen_files_too() {
    check_choice(&Mpi::default());
    check_bad_glob(&Mpi::default());
}

#[test]
fn prefix_of_another_driver_leaves_the_file_to_the_mpi() {
    assert_eq!(served(&Mpi::debian("mpich"), "all", &["ufs:a", "b"]), ["b"]);
}

#[test]
fn romios_file_of_hints_is_read_under_open_mpi_as_windows_saves_it() {
    let scratch = Scratch::default();
    fs::write(scratch.path("hints"), "\u{feff}slacache_files *.h5\r\n# none\r\n\r\n").unwrap();
    let job = Job::new(&scratch, &Mpi::debian("openmpi").c("copies"), 2).args(["a.h5", "b.log"]);
    job.env("ROMIO_HINTS", "hints").record_stats().run().assert_no_errors();
    assert_eq!(scratch.stats().len(), 1);
}
