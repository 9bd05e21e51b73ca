//! Write-behind and flash on several nodes.

use crate::site::*;

const PIECE: usize = 1000;
const LEN: usize = 4 * PIECE * 1000;

fn own_pieces(rank: &Rank, from: usize) -> slacache::request::Strided {
    vector(from + rank.number * PIECE, PIECE, 4 * PIECE, LEN / (4 * PIECE))
}

#[test]
fn collective_write_is_seen_by_independent_reads_and_sizes_on_every_node() {
    for visibility in ["immediate", "sync"] {
        let (site, content) = (Site::new(1), noise(1, 6 * LEN));
        site.job("f", 4).hosts(2).set("visibility", visibility).run(|rank| {
            for from in (0..6).map(|step| step * LEN) {
                rank.write_all(own_pieces(rank, from), &content);
                assert_eq!(rank.file.size().unwrap() as usize, from + LEN);
                // The end is the last to go home.
                rank.check(at(from + LEN - 600 * K, 600 * K), &content);
                rank.barrier();
            }
        });
    }
}

#[test]
fn independent_overwrite_of_a_collective_fill_wins() {
    let (site, fill, new) = (Site::new(0), noise(1, LEN), noise(2, LEN));
    let places = |rank: usize| (0..8).map(move |n| LEN - 1 - (4 * n + rank) * 100 * K);
    site.job("f", 4).hosts(4).run(|rank| {
        rank.write_all(own_pieces(rank, 0), &fill);
        places(rank.number).for_each(|offset| rank.write(at(offset, 1), &new));
    });
    let mut expected = fill.clone();
    (0..4).flat_map(places).for_each(|offset| expected[offset] = new[offset]);
    assert_same(&site.content("f"), &expected);
}

#[test]
fn sync_on_one_rank_completes_the_home_file() {
    let (site, content) = (Site::new(0), noise(1, LEN));
    site.job("f", 4).hosts(2).run(|rank| {
        rank.write_all(own_pieces(rank, 0), &content);
        if rank.number == 3 {
            rank.file.sync().unwrap();
            assert_same(&site.content("f"), &content);
        }
    });
}

#[test]
fn node_that_cannot_store_a_write_fails_the_others_reads_and_hangs_nobody() {
    let (site, content) = (Site::new(0), noise(1, LEN));
    std::os::unix::fs::symlink("/dev/full", site.path("f")).unwrap();
    let outcome = site.job("f", 2).hosts(2).try_run(|rank| {
        let mut data = content[..200 * K].to_vec();
        let place = vector(rank.number * K, K, 2 * K, 200);
        rank.file.write_all(slacache::request::Request::new(place, &mut data)).unwrap();
        let message = rank.try_read(at(0, 400 * K)).unwrap_err().message;
        assert!(message.contains("could not store a collective write"), "{message}");
    });
    assert!(outcome.is_err_and(|error| error.message.contains("No space left")));
}

#[test]
fn nodes_that_share_flash_each_cache_in_a_table_of_their_own() {
    let site = Site::new(2);
    let content = site.create("f", 1, 2 * M);
    let job = site.job("f", 2).hosts(2).read_only().set("admit", "all").set("lift", "off");
    let read = |rank: &Rank| rank.check(at(rank.number * M, M), &content);
    assert_eq!(job.run(read).text("flash_shape"), "shared");
    assert_eq!(site.files_on(0, ".mdb").len(), 2);
    let later = job.run(read);
    assert_eq!((later.get("home_read"), later.get("flash_read")), (0, 2 * M));
}
