//! The plain policies against libCacheSim, an independent implementation, reference by reference.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;

use slacache::cache::policy::{Outcome, Replacement};
use slacache::clock::Moment;
use slacache::extent::BlockId;
use slacache::settings::{Policy, Value};
use slacache::shm::Arena;

const REFERENCES: u64 = 5000;

/// Reads a policy, a capacity and blocks from each line, and prints a 1 for each hit.
const DRIVER: &str = "
import sys
import libcachesim

def hits(policy: str, capacity: str, *blocks: str) -> str:
    cache = getattr(libcachesim, policy.upper())(int(capacity), hashpower=12)
    requests = (libcachesim.Request(obj_id=int(block), obj_size=1) for block in blocks)
    return ''.join(str(int(cache.get(request))) for request in requests)

for line in open(sys.argv[1]):
    print(hits(*line.split()))
";

/// Uniform, skewed, a loop with noise, and a hot set between scans: together they fill and drain
/// all four of ARC's lists.
fn seeded_traces(seed: u64) -> [Vec<u64>; 4] {
    let mut random = fastrand::Rng::with_seed(seed);
    let shapes: [fn(u64, &mut fastrand::Rng) -> u64; 4] = [
        |_, random| random.u64(..300),
        |_, random| (random.f64().powi(4) * 2000.0) as u64,
        |time, random| if random.u8(..5) == 0 { random.u64(..400) } else { time % 150 },
        |time, random| if time / 250 % 3 == 2 { 1000 + time % 900 } else { random.u64(..90) },
    ];
    shapes.map(|shape| (0..REFERENCES).map(|time| shape(time, &mut random)).collect())
}

fn our_hits(policy: Policy, capacity: usize, blocks: &[u64]) -> String {
    let mut cache = Replacement::new(&mut Arena::create().unwrap(), policy, capacity).unwrap();
    let outcome = |&block| cache.reference(BlockId(block), Moment(0), Moment::NEVER);
    blocks
        .iter()
        .map(outcome)
        .map(|outcome| if outcome == Outcome::Hit { '1' } else { '0' })
        .collect()
}

fn their_hits(cases: &str) -> String {
    let python = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/test-tools/bin/python");
    assert!(python.exists(), "{} is missing; run ci/test-tools", python.display());
    let input = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&input, cases).unwrap();
    let output =
        Command::new(python).args(["-I", "-c", DRIVER]).arg(input.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn assert_same_hits(policy: Policy) {
    let (mut cases, mut ours) = (String::new(), Vec::new());
    for (number, blocks) in (0..3).flat_map(seeded_traces).enumerate() {
        let listed: Vec<String> = blocks.iter().map(u64::to_string).collect();
        for capacity in [1, 2, 7, 64, 128, 250] {
            writeln!(cases, "{} {capacity} {}", policy.show(), listed.join(" ")).unwrap();
            ours.push((number, capacity, our_hits(policy, capacity, &blocks)));
        }
    }
    let theirs = their_hits(&cases);
    assert_eq!(theirs.lines().count(), ours.len());
    for ((number, capacity, ours), theirs) in ours.iter().zip(theirs.lines()) {
        let difference = ours.chars().zip(theirs.chars()).position(|(a, b)| a != b);
        assert!(ours == theirs, "trace {number}, capacity {capacity}: differs at {difference:?}");
    }
}

#[test]
fn lru_hits_exactly_where_libcachesim_does() {
    assert_same_hits(Policy::Lru);
}

#[test]
fn fifo_hits_exactly_where_libcachesim_does() {
    assert_same_hits(Policy::Fifo);
}

#[test]
fn arc_hits_exactly_where_libcachesim_does() {
    assert_same_hits(Policy::Arc);
}
