//! ROMIO's own test programs, compiled from MPICH's source and run through the driver.

use slacache_suites::{Job, Mpi, Scratch, can_pretend_hosts};

fn job<'a>(scratch: &'a Scratch, name: &str, ranks: usize, flags: &[&str]) -> Job<'a> {
    Job::new(scratch, &Mpi::default().romio(name), ranks).args(flags).arg(scratch.name("data"))
}

/// With no prefix on the name, as a user of the interposer has it.
fn check_interposed(mpi: &str, name: &str, ranks: usize, flags: &[&str], hosts: usize) {
    let scratch = Scratch::default();
    let job = Job::new(&scratch, &Mpi::debian(mpi).romio(name), ranks).args(flags).arg("data");
    job.every_stage().hosts(hosts).record_stats().run().assert_no_errors();
    assert!(scratch.has_stats(), "the file was not served");
}

/// Each row: a module's name, the program, its ranks, and the flags before the file name.
macro_rules! programs {
    ($($module:ident: $name:literal, $ranks:literal, $flags:expr;)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn passes_without_an_ssd_tier() {
                let scratch = Scratch::default();
                job(&scratch, $name, $ranks, &$flags).run().assert_no_errors();
            }

            #[test]
            fn passes_with_an_ssd_tier() {
                let scratch = Scratch::default();
                let job = job(&scratch, $name, $ranks, &$flags);
                job.ssd_tier().setting("admit", "all").run().assert_no_errors();
            }

            #[test]
            fn passes_on_two_uneven_hosts_and_on_four_with_tiny_limits() {
                let setups: [fn(Job) -> Job; 2] =
                    [|job| job.every_stage().uneven_hosts(2), |job| job.tiny_limits().hosts(4)];
                for configure in setups.into_iter().filter(|_| can_pretend_hosts()) {
                    let scratch = Scratch::default();
                    configure(job(&scratch, $name, $ranks, &$flags)).run().assert_no_errors();
                }
            }

            #[test]
            fn passes_through_the_interposer() {
                for mpi in Mpi::DEBIAN {
                    check_interposed(mpi, $name, $ranks, &$flags, 1);
                }
            }

            #[test]
            #[ignore = "slow: make test-full"]
            fn passes_through_the_interposer_on_three_hosts() {
                for mpi in Mpi::DEBIAN.into_iter().filter(|_| can_pretend_hosts()) {
                    check_interposed(mpi, $name, $ranks, &$flags, 3);
                }
            }

            #[test]
            fn passes_on_a_placed_file() {
                let scratch = Scratch::default();
                let job = job(&scratch, $name, $ranks, &$flags);
                job.placed().slow_home().run().assert_no_errors();
            }
        }
    )*};
}

programs! {
    aggregation1: "aggregation1", 4, ["-f"];
    aggregation2: "aggregation2", 4, [];
    async_multiple: "async-multiple", 4, ["-fname"];
    async_single: "async", 4, ["-fname"];
    atomicity: "atomicity", 4, ["-fname"];
    coll_test: "coll_test", 4, ["-fname"];
    darray_read: "darray_read", 4, [];
    error: "error", 1, ["-fname"];
    excl: "excl", 4, ["-fname"];
    file_info: "file_info", 4, ["-fname"];
    hindexed: "hindexed", 4, [];
    i_noncontig: "i_noncontig", 2, ["-fname"];
    noncontig: "noncontig", 2, ["-fname"];
    noncontig_coll: "noncontig_coll", 2, ["-fname"];
    noncontig_coll2: "noncontig_coll2", 4, ["-fname"];
    ordered_fp: "ordered_fp", 4, ["-fname"];
    psimple: "psimple", 4, ["-fname"];
    shared_fp: "shared_fp", 4, ["-fname"];
    simple: "simple", 4, ["-fname"];
    split_coll: "split_coll", 4, ["-fname"];
    status: "status", 1, ["-fname"];
    types_with_zeros: "types_with_zeros", 2, [];
}
