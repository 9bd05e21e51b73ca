//! Atomic mode: calls that conflict take effect whole, one after another, and are still staged.

use slacache::request::{Request, Strided};

use crate::site::*;

/// Spans several domains and rounds.
fn shared_place() -> Strided {
    vector(0, 700, 1000, 3 * K)
}

#[track_caller]
fn assert_one_writer(bytes: &[u8]) {
    assert!(bytes.iter().all(|&byte| byte == bytes[0]), "two writes are mixed");
}

#[test]
fn ranks_that_write_the_same_bytes_in_one_call_leave_one_ranks_data() {
    let small = vector(0, 7, 10, 20 * K);
    for (hosts, place) in [
        (1, shared_place()),
        (2, shared_place()),
        (4, shared_place()),
        (2, small.clone()),
        (4, small),
    ] {
        let site = Site::new(1);
        site.job("f", 4).hosts(hosts).set("memory", "256K").run(|rank| {
            rank.file.set_atomic(true).unwrap();
            for round in 0..5 {
                let mut data = vec![1 + 4 * round + rank.number as u8; place.len() as usize];
                rank.file.write_all(Request::new(place.clone(), &mut data)).unwrap();
                assert_one_writer(&rank.try_read(place.clone()).unwrap());
            }
        });
        let written = pick(&site.content("f"), &place);
        assert_one_writer(&written);
        assert!(written[0] > 16);
    }
}

#[test]
fn ranks_that_wait_for_each_others_locks_lose_nothing_in_the_gaps() {
    for hosts in [1, 2] {
        let (site, new) = (Site::new(1), noise(2, M));
        let old = site.create("f", 1, M);
        site.job("f", 6).hosts(hosts).run(|rank| {
            rank.file.set_atomic(true).unwrap();
            for part in 0..4 {
                rank.write(vector(part * 256 * K + rank.number * 8, 8, 64, 4 * K), &new);
            }
        });
        let byte = |at: usize| if at % 64 < 48 { new[at] } else { old[at] };
        assert_same(&site.content("f"), &Vec::from_iter((0..M).map(byte)));
    }
}

#[test]
fn a_read_sees_all_of_a_write_or_none_of_it() {
    for hosts in [1, 2] {
        let site = Site::new(1);
        std::fs::write(site.path("f"), vec![0; 3 * M]).unwrap();
        site.job("f", 4).hosts(hosts).run(|rank| {
            rank.file.set_atomic(true).unwrap();
            for round in 0..10 {
                if rank.number < 2 {
                    let value = (1 + 2 * round + rank.number) as u8;
                    let mut data = vec![value; shared_place().len() as usize];
                    rank.file.write(Request::new(shared_place(), &mut data)).unwrap();
                } else {
                    assert_one_writer(&rank.try_read(shared_place()).unwrap());
                }
            }
        });
        assert_one_writer(&pick(&site.content("f"), &shared_place()));
    }
}

#[test]
fn interleaved_pieces_are_aggregated_as_in_any_other_mode() {
    for hosts in [1, 4] {
        let (site, content) = (Site::new(0), noise(1, M));
        let stats = site.job("f", 4).hosts(hosts).run(|rank| {
            rank.file.set_atomic(true).unwrap();
            rank.write_all(vector(rank.number * 64, 64, 256, 4 * K), &content);
        });
        assert_same(&site.content("f"), &content);
        let figures = ["bypassed", "home_read", "home_written"].map(|name| stats.get(name));
        assert_eq!(figures, [0, 0, M]);
    }
}
