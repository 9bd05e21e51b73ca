//! Fortran's three bindings, and Debian's libraries for Open MPI as they are installed.

use std::fs;

use slacache_suites::installation::in_checkout;
use slacache_suites::{Job, Mpi, Program, Scratch, can_pretend_hosts};

use crate::setup::Setup;
use crate::{hdf5, mpi4py};

/// `binding` is `MPIF_H`, `USE_MPI` or `USE_MPI_F08`.
pub fn fortran(mpi: &Mpi, binding: &str, name: &str, flags: &[&str]) -> Program {
    let (choice, source) = (format!("-D{binding}"), in_checkout("tests/programs/bindings.F90"));
    mpi.build(name, "bin/mpifort", &[&[&*choice], flags].concat(), &[source])
}

/// Asserts that every byte of tests/programs/bindings.F90 on two ranks went through slacache.
pub fn assert_fortran_served(scratch: &Scratch) {
    let close = &scratch.stats()[0];
    assert_eq!((close.requested_written, close.requested_read), (32_000, 32_000));
    let numbers: Vec<_> = (1..=8000u32).flat_map(u32::to_ne_bytes).collect();
    assert!(fs::read(scratch.path("data")).unwrap() == numbers, "the file has other numbers");
}

fn check_binding(mpi: &Mpi, binding: &str) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &fortran(mpi, binding, binding, &[]), 2);
    job.every_stage().record_stats().run().assert_no_errors();
    assert_fortran_served(&scratch);
}

on_each_mpi! {
    mpif_h_is_served: |mpi| check_binding(mpi, "MPIF_H");
    use_mpi_is_served: |mpi| check_binding(mpi, "USE_MPI");
    use_mpi_f08_is_served: |mpi| check_binding(mpi, "USE_MPI_F08");
}

#[test]
fn debians_hdf5_writes_the_same_files_as_with_ufs() {
    let program =
        Mpi::debian("openmpi").with_packages("hdf5", &["hdf5"], &["hdf5-openmpi", "ompi"]);
    let cases = [
        (Setup::WithTier, "contiguous"),
        (Setup::TwoUnevenHosts, "compressed"),
        (Setup::Background, "chunked-independent"),
    ];
    for (setup, form) in
        cases.into_iter().filter(|it| it.0 == Setup::WithTier || can_pretend_hosts())
    {
        let scratch = Scratch::default();
        setup.apply(Job::new(&scratch, &program, 4)).args(["t.h5", form]).run().assert_no_errors();
        setup.assert_taken(&scratch);
        hdf5::assert_as_with_ufs(&scratch.path("t.h5"), form);
    }
}

/// The second job creates files again that the first has left on flash, which takes `truncate()`.
#[test]
fn debians_pnetcdf_writes_the_same_files_as_without_the_interposer() {
    let sources = ["../checkpoint/main", "../checkpoint/pnetcdf"];
    let program = Mpi::debian("openmpi").with_packages("pnetcdf", &sources, &["pnetcdf", "ompi"]);
    let scratch = Scratch::default();
    let job = |name, bytes, seed| {
        Job::new(&scratch, &program, 4).args([name, "2", bytes, "512", "0", seed]).record_stats()
    };
    job("stock", "1048576", "2").without_interposer().run().assert_success();
    assert!(!scratch.has_stats());
    job("ours", "2097152", "1").every_stage().setting("drain", "lazy").run().assert_success();
    assert_eq!(scratch.markers().len(), 2);
    job("ours", "1048576", "2").every_stage().setting("drain", "background").run().assert_success();
    assert_eq!(scratch.stats().iter().filter(|close| close.requested_written > 1 << 20).count(), 4);
    for number in 0..2 {
        let read = |name| fs::read(scratch.path(&format!("{name}.{number}"))).unwrap();
        assert!(read("ours") == read("stock"), "file {number} differs");
    }
}

#[test]
fn debians_mpi4py_is_served() {
    let python = Mpi::debian("openmpi").program_at("/usr/bin/python3".into());
    mpi4py::check_with(&python, Setup::WithTier);
}
