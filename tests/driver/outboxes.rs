//! Collective writes that follow a pause, and so are shipped after they have returned.

use std::time::Duration;

use slacache::request::{Request, Strided};

use crate::site::*;

const PIECE: usize = 1000;
const LEN: usize = 4 * PIECE * 500;

fn write_after_a_pause(rank: &Rank, place: Strided, content: &[u8]) {
    std::thread::sleep(Duration::from_millis(10));
    rank.write_all(place, content);
}

fn own_pieces(rank: &Rank) -> Strided {
    vector(rank.number * PIECE, PIECE, 4 * PIECE, LEN / (4 * PIECE))
}

fn on_each_shape(check: impl Fn(&Site, Job)) {
    for hosts in [2, 3, 4] {
        let site = Site::new(1);
        check(&site, site.job("f", 4).hosts(hosts));
    }
}

#[test]
fn reads_and_sizes_see_them_at_once_over_what_was_cached() {
    let versions = [1, 2, 3, 4].map(|seed| noise(seed, LEN));
    on_each_shape(|_, job| {
        job.run(|rank| {
            for (turn, content) in versions.iter().enumerate() {
                write_after_a_pause(rank, own_pieces(rank), content);
                match turn {
                    0 => assert_eq!(rank.file.size().unwrap() as usize, LEN),
                    1 => rank.check_all(own_pieces(rank), content),
                    _ => {}
                }
                rank.check(at(0, LEN), content);
                rank.barrier();
            }
        });
    });
}

#[test]
fn later_writes_win_over_them() {
    let [first, second, third] = [1, 2, 3].map(|seed| noise(seed, LEN));
    let place = |rank: usize| LEN - 1 - rank * 300 * K;
    let mut expected = second.clone();
    (0..4).map(place).for_each(|offset| expected[offset] = third[offset]);
    on_each_shape(|site, job| {
        job.run(|rank| {
            write_after_a_pause(rank, own_pieces(rank), &first);
            rank.write_all(own_pieces(rank), &third);
            write_after_a_pause(rank, own_pieces(rank), &second);
            rank.write(at(place(rank.number), 1), &third);
        });
        assert_same(&site.content("f"), &expected);
    });
}

#[test]
fn sync_resize_and_close_wait_for_them() {
    let [first, second] = [1, 2].map(|seed| noise(seed, LEN));
    on_each_shape(|site, job| {
        job.run(|rank| {
            write_after_a_pause(rank, own_pieces(rank), &first);
            if rank.number == 3 {
                rank.file.sync().unwrap();
                assert_same(&site.content("f"), &first);
            }
            rank.barrier();
            write_after_a_pause(rank, own_pieces(rank), &first);
            rank.file.resize(5).unwrap();
            assert_eq!(rank.file.size().unwrap(), 5);
            write_after_a_pause(rank, own_pieces(rank), &second);
        });
        assert_same(&site.content("f"), &second);
    });
}

#[test]
fn ranks_may_write_the_same_bytes_in_one_call() {
    let content = noise(1, LEN);
    on_each_shape(|site, job| {
        job.run(|rank| {
            let offset = rank.number * 77 * K;
            write_after_a_pause(rank, at(offset, LEN - offset), &content);
        });
        assert_same(&site.content("f"), &content);
    });
}

#[test]
fn full_home_fails_the_next_sync_and_the_bytes_can_still_be_read() {
    let (site, content) = (Site::new(0), noise(1, LEN));
    std::os::unix::fs::symlink("/dev/full", site.path("f")).unwrap();
    let outcome = site.job("f", 4).hosts(2).try_run(|rank| {
        write_after_a_pause(rank, own_pieces(rank), &content);
        assert!(rank.file.sync().unwrap_err().message.contains("No space left"));
        rank.check(at(0, LEN), &content);
        std::thread::sleep(Duration::from_millis(10));
        let again = &mut pick(&content, &own_pieces(rank));
        assert!(rank.file.write_all(Request::new(own_pieces(rank), again)).is_err());
    });
    assert!(outcome.is_err_and(|error| error.message.contains("No space left")));
}
