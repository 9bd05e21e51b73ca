//! What the driver leaves undone where it would not pay.

use crate::site::*;

#[test]
fn an_open_that_sends_nothing_to_flash_leaves_no_entry_there() {
    let (site, content) = (Site::new(1), noise(1, 16 * K));
    site.job("f", 4).run(|rank| {
        rank.write_all(at(rank.number * 4 * K, 4 * K), &content);
        rank.barrier();
        assert!(site.files_on(0, ".lock").is_empty());
    });
    assert_same(&site.content("f"), &content);
    assert!(site.files_on(0, "").is_empty());
}

#[test]
fn scattered_writes_are_left_to_a_page_cache() {
    let to_flash = |page_cache| {
        let (site, content) = (Site::new(2), noise(1, 8 * M));
        let job = site.job("f", 2).set("memory", "128K").set("page_cache", page_cache);
        let stats = job.run(|rank| {
            rank.scattered(8 * M).into_iter().for_each(|place| rank.write(place, &content));
        });
        assert_same(&site.content("f"), &content);
        stats.get("flash_written")
    };
    assert_eq!(to_flash("on"), 0);
    assert!(to_flash("off") > 0);
}

#[test]
fn what_a_page_cache_holds_is_not_cached_again() {
    let site = Site::new(0);
    let content = site.create("f", 1, M);
    let hits = |page_cache| {
        let job = site.job("f", 1).read_only().set("page_cache", page_cache);
        job.run(|rank| (0..2).for_each(|_| rank.check(at(0, M), &content))).get("cache_hit_bytes")
    };
    assert_eq!((hits("on"), hits("off")), (0, M));
}
