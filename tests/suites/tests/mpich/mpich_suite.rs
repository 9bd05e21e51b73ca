//! The I/O tests of MPICH's own suite, `test/mpi`, as its `testlist` files name them.

use std::fs;
use std::time::Duration;

use slacache_suites::installation::in_mpich_source;
use slacache_suites::{Job, Mpi, Scratch};

use crate::setup::{Setup, under_each_setup};

/// A line of a `testlist`.
struct Listed {
    name: String,
    ranks: usize,
    arguments: Vec<String>,
    needs_gigabytes: bool,
}

fn listed(directory: &str) -> Vec<Listed> {
    let list = fs::read_to_string(in_mpich_source(&format!("test/mpi/{directory}/testlist")));
    let parse = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let values = |key| words.iter().filter_map(move |word| word.strip_prefix(key));
        Listed {
            name: words[0].into(),
            ranks: words[1].parse().expect("a number of ranks"),
            arguments: values("arg=").map(String::from).collect(),
            needs_gigabytes: values("mem=").next().is_some(),
        }
    };
    let is_test = |line: &&str| !line.is_empty() && !line.starts_with('#');
    list.expect("MPICH's list of tests").lines().filter(is_test).map(parse).collect()
}

/// Runs all before it fails. `count` guards against a list that has silently shrunk.
pub fn check(mpi: &Mpi, setup: Setup, directory: &str, large: bool, count: usize) {
    let mut tests = listed(directory);
    tests.retain(|test| test.needs_gigabytes == large);
    assert_eq!(tests.len(), count, "the number of tests");
    let (mut through_driver, mut failures) = (0, Vec::new());
    for test in tests {
        let program = mpi.mpich(directory, &test.name);
        let scratch = Scratch::default();
        let job = Job::new(&scratch, &program, test.ranks).args(&test.arguments);
        let outcome = setup.force(job).time_limit(Duration::from_secs(300)).run();
        if !outcome.status.success() || !outcome.stdout.contains("No Errors") {
            failures.push(outcome.to_string());
        }
        through_driver += usize::from(scratch.has_stats());
    }
    assert!(failures.is_empty(), "{} failed\n{}", failures.len(), failures.join("\n\n"));
    assert_eq!(through_driver > 0, setup != Setup::Ufs, "whether the driver was used");
}

under_each_setup! {
    io_tests_pass: |setup| check(&Mpi::default(), setup, "io", false, 27);
    #[ignore = "takes 7 GB: make test-full"]
    large_io_tests_pass: |setup| check(&Mpi::default(), setup, "io", true, 2);
    error_tests_pass: |setup| check(&Mpi::default(), setup, "errors/io", false, 3);
    fortran_tests_pass: |setup| check(&Mpi::default(), setup, "f77/io", false, 22);
}
