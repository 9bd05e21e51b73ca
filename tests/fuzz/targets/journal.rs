//! A journal with any lines and the right checksum, replayed and drained.
#![no_main]

use std::fs;

use slacache::store::HomeFile;
use slacache::store::flash::recovery;
use slacache_fuzz::Site;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let site = Site::with_undrained_data();
    let path = site.find("flash", ".json");
    let mut manifest: serde_json::Value =
        serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    let journal = &mut manifest["content"]["undrained"]["journal"];
    (journal["len"], journal["crc"]) = (bytes.len().into(), crc32fast::hash(bytes).into());
    fs::write(path, manifest.to_string()).unwrap();
    fs::write(site.find("flash", ".journal"), bytes).unwrap();
    let _ = recovery::catch_up(&HomeFile::named(&site.path("home")));
    // Only bytes that pass their record's checksum get home, and only to their own place.
    let home = fs::read(site.path("home")).unwrap();
    assert!(home.len() <= 10 && home.iter().zip(b"abcdefghij").all(|(a, b)| [0, *b].contains(a)));
});
