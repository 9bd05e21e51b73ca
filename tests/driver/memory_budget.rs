//! Many files open in one process.

use std::sync::Arc;

use slacache::comm::threads::ThreadComm;
use slacache::file::MemoryBudget;

use crate::site::*;

#[test]
fn many_files_share_one_budget_and_keep_every_byte() {
    const FILES: usize = 40;
    let (site, budget) = (Site::new(1), Arc::<MemoryBudget>::default());
    let contents: Vec<_> = (0..FILES).map(|file| noise(file as u64, M)).collect();
    let open = |file: usize| {
        let job = site.job(&file.to_string(), 1).set("memory", "4M").set("lift", "off");
        let mut rank = job.open(&ThreadComm::world(1)[0]).unwrap();
        rank.file.join(&budget);
        rank
    };
    let files: Vec<Rank> = (0..FILES).map(open).collect();
    // With half of the collective buffer, and the slab that a pool is rounded up to.
    let within_budget = || assert!(budget.resident_bytes() as usize <= 4 * M + M / 2 + 128 * K);
    for part in 0..4 {
        for (rank, content) in files.iter().zip(&contents) {
            rank.write(at(part * M / 4, M / 4), content);
            within_budget();
        }
    }
    for (rank, content) in files.iter().zip(&contents) {
        rank.check(at(0, M), content);
        within_budget();
    }
    for (file, rank) in files.into_iter().enumerate() {
        rank.file.close().unwrap();
        assert_same(&site.content(&file.to_string()), &contents[file]);
    }
    assert_eq!(budget.resident_bytes(), 0);
}
