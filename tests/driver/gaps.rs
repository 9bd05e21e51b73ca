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
