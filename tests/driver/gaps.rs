//! Gaps between the pieces of one call are read and written back. Nobody's bytes are lost by that.

use std::os::unix::fs::FileExt;

use crate::site::*;

/// Two ranks write the first 200 of every 300 bytes, and the rest keeps what it had.
#[track_caller]
fn write_two_thirds(site: &Site, job: Job, old: &[u8], collective: bool) -> Stats {
    let new = noise(2, 300 * 4 * K);
    let stats = job.run(|rank| {
        let place = vector(rank.number * 100, 100, 300, 4 * K);
        if collective { rank.write_all(place, &new) } else { rank.write(place, &new) }
    });
    let byte = |at: usize| {
        if at % 300 < 200 && at < new.len() { new[at] } else { old.get(at).copied().unwrap_or(0) }
    };
    let expected: Vec<_> = (0..old.len().max(new.len() - 100)).map(byte).collect();
    assert_same(&site.content("f"), &expected);
    stats
}

#[test]
fn filled_gaps_keep_their_bytes_and_read_as_zero_beyond_the_old_end() {
    for (hosts, collective, old) in
        [(1, true, 2 * M), (2, true, 500 * K), (1, false, 0), (2, false, M)]
    {
        let site = Site::new(1);
        let old = site.create("f", 1, old);
        let stats = write_two_thirds(&site, site.job("f", 2).hosts(hosts), &old, collective);
        assert!(stats.get("gaps_filled") >= 300 * K, "{hosts} hosts, collective: {collective}");
    }
}

#[test]
fn nothing_is_read_where_filling_is_turned_off() {
    for (hosts, collective) in [(1, true), (2, true), (2, false)] {
        let site = Site::new(0);
        let (old, job) = (site.create("f", 1, M), site.job("f", 2).hosts(hosts).keep_gaps());
        let stats = write_two_thirds(&site, job, &old, collective);
        assert_eq!((stats.get("home_read"), stats.get("home_written")), (0, 800 * K));
    }
}

#[test]
fn wide_gaps_and_those_between_calls_are_not_filled() {
    let (site, content) = (Site::new(0), noise(1, 16 * M));
    let stats = site.job("f", 1).run(|rank| {
        rank.write(vector(M, 100, 512 * K, 30), &content);
        (0..K).for_each(|piece| rank.write(at(piece * 200, 100), &content));
    });
    assert_eq!((stats.get("home_read"), stats.get("gaps_filled")), (0, 0));
}

#[test]
fn a_program_may_write_the_gaps_once_the_call_has_returned() {
    let (site, content) = (Site::new(1), noise(1, 200 * K));
    site.job("f", 1).run(|rank| {
        rank.write(vector(0, 100, 200, K), &content);
        let file = std::fs::File::options().write(true).open(site.path("f")).unwrap();
        for gap in (100..content.len()).step_by(200) {
            file.write_all_at(&content[gap..gap + 100], gap as u64).unwrap();
        }
    });
    assert_same(&site.content("f"), &content);
}

/// One open fills gaps over and over, while another writes each of them once: behind the program,
/// or straight to a fast home.
#[test]
fn filling_never_undoes_what_another_open_writes_into_the_gaps() {
    for is_fast in [false, true] {
        let (site, content) = (Site::new(0), noise(1, 200 * 2 * K));
        let (filler, other) = (site.job("f", 1), site.job("f", 1).set("memory", "64K"));
        let other = match is_fast {
            true => other.set("hdd_startup", "1us").set("hdd_bandwidth", "10G"),
            false => other,
        };
        let fill = |rank: &Rank| rank.write(vector(0, 100, 200, 2 * K), &content);
        let stats = filler.run(|rank| {
            fill(rank);
            std::thread::scope(|scope| {
                let writer = scope.spawn(|| {
                    other.run(|rank| {
                        for gap in 0..2 * K {
                            rank.write(at(gap * 200 + 100, 100), &content);
                            if gap % 16 == 0 {
                                rank.file.sync().unwrap();
                            }
                        }
                    })
                });
                while !writer.is_finished() {
                    fill(rank);
                }
            });
        });
        assert!(stats.get("gaps_filled") > 0);
        assert_same(&site.content("f"), &content);
    }
}

#[test]
fn gaps_beyond_the_end_get_zeros_and_not_what_the_memory_held_before() {
    // The wider gaps hold whole blocks. The stripes make rounds long enough to be zeroed in place.
    for (len, stride) in [(100, 300), (K, 12 * K)] {
        let (site, content) = (Site::new(0), noise(1, 4 * M));
        let places = [0, 1].map(|rank| vector(2 * M + rank * len, len, stride, M / stride));
        let stats = site.job("f", 2).set("hdd_stripe", "128K").run(|rank| {
            rank.write_all(at(rank.number * M, M), &content);
            rank.file.sync().unwrap();
            rank.barrier();
            rank.write_all(places[rank.number].clone(), &content);
        });
        let is_written = |at: usize| at < 2 * M || (at - 2 * M) % stride < 2 * len;
        let byte = |at: usize| if is_written(at) { content[at] } else { 0 };
        let size = places[1].reach().end() as usize;
        assert_same(&site.content("f"), &Vec::from_iter((0..size).map(byte)));
        assert!(stats.get("gaps_filled") > 0);
    }
}

#[test]
fn collective_calls_that_leave_wide_gaps_go_home_while_the_program_is_still_busy() {
    let (site, content) = (Site::new(0), noise(1, 8 * M));
    site.job("f", 1).keep_gaps().run(|rank| {
        for call in 0..8 {
            rank.write_all(vector(M + call * 256 * K, 48 * K, 64 * K, 4), &content);
        }
        wait_until(|| {
            (0..100).for_each(|_| rank.write(at(0, 1), &content));
            site.content("f").len() >= 2 * M - 16 * K
        });
    });
}

#[test]
fn pieces_that_are_read_across_gaps_get_their_own_bytes_up_to_the_end() {
    let site = Site::new(0);
    let content = site.create("f", 1, 3 * M + 5 * K);
    let stats = site.job("f", 1).read_only().set("memory", "0").run(|rank| {
        let found = rank.try_read(vector(0, 8 * K, 16 * K, 200)).unwrap();
        let expected = content.chunks(16 * K).flat_map(|it| &it[..it.len().min(8 * K)]);
        assert_same(&found, &Vec::from_iter(expected.copied()));
    });
    assert_eq!(stats.get("home_read"), content.len());
}
