//! Files of the SSD tier that rot or are removed between jobs.

use std::fs;
use std::path::Path;

use slacache_suites::{Outcome, Scratch};

use crate::script::*;

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(path, bytes).unwrap();
}

fn remove(path: &Path) {
    fs::remove_file(path).unwrap();
}

fn run(scratch: &Scratch, script: &Script, drain: &str) -> Outcome {
    script.job(scratch, scratch.path("data")).every_stage().setting("drain", drain).run()
}

#[test]
fn damaged_clean_data_or_tables_cost_one_warning_and_are_read_from_home() {
    for (suffix, harm, words) in [
        (".log", flip_a_bit as fn(&Path), "the checksum fails"),
        (".mdb", flip_a_bit, "missing or damaged"),
        (".mdb", remove, "missing or damaged"),
    ] {
        let (scratch, reader) = (Scratch::default(), Script::reader(|script| script));
        assert_unharmed(&run(&scratch, &Script::writer(), "sync"));
        assert_unharmed(&run(&scratch, &reader, "sync"));
        let files = flash_files(&scratch, suffix);
        files.iter().filter(|file| file.metadata().unwrap().len() > 0).for_each(|file| harm(file));
        assert_unharmed(&run(&scratch, &reader, "sync")).assert_one_warning(&[words, suffix]);
    }
}

#[test]
fn flipped_bit_in_undrained_data_fails_every_rank_and_names_the_range() {
    let (scratch, script) = (Scratch::default(), Script::writer());
    assert_unharmed(&run(&scratch, &script, "lazy"));
    let logs = flash_files(&scratch, ".log");
    flip_a_bit(logs.iter().max_by_key(|log| log.metadata().unwrap().len()).unwrap());
    let outcome = run(&scratch, &Script::reader(|script| script), "sync");
    outcome.assert_message(RANKS, &["bytes ", "checksum"]);

    let range = outcome.reported(0, "message").split("bytes ").nth(1).unwrap().split(' ').next();
    let (start, end) = range.unwrap().split_once("..").unwrap();
    let mut expected = script.history.content().to_vec();
    expected[start.parse().unwrap()..end.parse().unwrap()].fill(0);
    assert!(fs::read(scratch.path("data")).unwrap() == expected, "all other bytes are home");
}
