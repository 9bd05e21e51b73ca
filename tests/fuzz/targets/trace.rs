//! Traces: the driver's own, Darshan's and CSV. Their first lines tell them apart.
#![no_main]
#![allow(dead_code, reason = "the tool's modules hold more than their readers")]

#[path = "../../../src/bin/slacache/output.rs"]
mod output;
#[path = "../../../src/bin/slacache/trace/mod.rs"]
mod trace;

use clap::Parser;
use slacache::extent::Extent;
use slacache_fuzz::Site;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    source: trace::Source,
}

thread_local!(static SITE: Site = Site::default());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = SITE.with(|site| site.put("trace", bytes));
    let arguments = Arguments::parse_from(["fuzz", "--partial", path.to_str().unwrap()]);
    if let Ok(trace) = arguments.source.read() {
        assert!(trace.request_count() > 0);
        for request in trace.requests() {
            let reach = request.file.reach();
            assert!(!reach.is_empty() && reach.end() <= Extent::LIMIT);
            assert!(request.file.cursor().take(100).all(|piece| piece.intersect(reach) == piece));
        }
    }
});
