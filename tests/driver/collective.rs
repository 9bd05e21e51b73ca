//! Two-phase I/O and write-behind.

use slacache::request::Request;

use crate::site::*;

#[test]
fn interleaved_pieces_larger_than_memory_arrive_on_any_number_of_nodes() {
    for (hosts, piece) in [(1, 100), (1, 70_000), (2, 100), (3, 70_000), (5, 3000)] {
        let (site, count) = (Site::new(0), M / piece);
        let content = noise(1, 5 * piece * count);
        let stats = site.job("f", 5).hosts(hosts).set("memory", "64K").run(|rank| {
            rank.write_all(vector(rank.number * piece, piece, 5 * piece, count), &content);
            rank.check_all(vector((4 - rank.number) * piece, piece, 5 * piece, count), &content);
        });
        assert_same(&site.content("f"), &content);
        assert_eq!((stats.get("nodes"), stats.get("exchanged") > 0), (hosts, hosts > 1));
    }
}

#[test]
fn separate_opens_that_interleave_tiny_pieces_keep_each_others_bytes() {
    let (site, content) = (Site::new(0), noise(1, 3 * 8 * 200 * K));
    std::thread::scope(|scope| {
        for open in 0..3 {
            let (job, content) = (site.job("f", 1), &content);
            let place = vector(open * 8, 8, 3 * 8, 200 * K);
            scope.spawn(move || job.run(|rank| rank.write(place.clone(), content)));
        }
    });
    assert_same(&site.content("f"), &content);
}

#[test]
fn small_requests_to_a_fast_home_see_staged_bytes_and_the_end_of_the_file() {
    let (site, old, new) = (Site::new(0), noise(1, 3000), noise(2, 3000));
    let job = site.job("f", 1).set("hdd_startup", "1us").set("hdd_bandwidth", "10G");
    job.run(|rank| {
        rank.write(at(0, 3000), &old);
        assert_same(&rank.try_read(at(2000, 2000)).unwrap(), &old[2000..]);
        rank.write(vector(0, 10, 20, 100), &new);
        rank.check(at(40, 10), &new);
        rank.write(at(0, 2000), &old);
        rank.check(at(0, 3000), &old);
    });
    assert_same(&site.content("f"), &old);
    job.read_only().run(|rank| {
        assert!(rank.file.write(Request::new(at(0, 1), &mut [0])).is_err());
    });
}

#[test]
fn read_spanning_two_ranks_writes_sees_both() {
    for hosts in [1, 3] {
        let (site, content) = (Site::new(2), noise(1, 10_000));
        site.job("f", 3).hosts(hosts).set("admit", "all").run(|rank| {
            if rank.number < 2 {
                rank.write(at(rank.number * 5000, 5000), &content);
            }
            rank.barrier();
            assert_eq!(rank.file.size().unwrap(), 10_000);
            rank.check(at(4000, 2000), &content);
        });
    }
}

#[test]
fn bytes_that_nobody_wrote_read_as_zero() {
    let (site, mut content) = (Site::new(0), vec![0; 40 * K]);
    content[20 * K] = 7;
    site.job("f", 1).run(|rank| {
        rank.write(at(20 * K, 1), &content);
        assert_same(&rank.try_read(at(0, 40 * K)).unwrap(), &content[..=20 * K]);
        let strided = rank.try_read(vector(0, 10, K, 40)).unwrap();
        assert_same(&strided, &[&[0; 200][..], &[7]].concat());
    });
}

#[test]
fn shrinking_drops_staged_and_flash_data_on_every_node() {
    for hosts in [1, 2] {
        let (site, mut content) = (Site::new(2), noise(1, 4 * M));
        let written = content.clone();
        content[5000..].fill(0);
        let job = site.job("f", 2).hosts(hosts).set("visibility", "sync").set("memory", "64K");
        job.run(|rank| {
            rank.scattered(4 * M).into_iter().for_each(|place| rank.write(place, &written));
            rank.file.resize(5000).unwrap();
            assert_eq!(rank.file.size().unwrap(), 5000);
            rank.file.resize(4 * M as u64).unwrap();
            rank.check(at(0, 4 * M), &content);
        });
        assert_same(&site.content("f"), &content);
    }
}
