//! One random workload of the sweep, and the site that it runs on.

use std::{fmt, time::Duration};

use fastrand::Rng;
use slacache_testbed::Figures;

use super::size;
use crate::variants::with_fast_flash;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    /// Each rank has its own share of the file, and a call moves one piece of it.
    Shares,
    /// The ranks' pieces take turns, and a call moves many through a file view.
    Interleaved { piece: u64, percent_left_out: u8, new_file: bool },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub layout: Layout,
    /// One rank's part of the file in one call, with its gaps.
    pub request: u64,
    /// Of each rank.
    pub calls: u64,
    pub order: &'static str,
    pub reads: bool,
    pub collective: bool,
    /// The options of `slacache-bench` for the kind of call.
    pub kind: &'static str,
    pub layout_seed: u32,
    pub ranks: u32,
    pub hosts: u32,
    pub page_cache: bool,
    pub figures: Figures,
}

/// Each kind of call, and whether it is collective.
const KINDS: &[(&str, bool)] = &[
    ("--call blocking", false),
    ("--call blocking", true),
    ("--call nonblocking", false),
    ("--call nonblocking", true),
    ("--call split", true),
    ("--atomic", false),
    ("--atomic", true),
];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.u32(..choices.len() as u32) as usize]
}

/// Of these powers of two, or in one case of three between one of them and the next.
fn bytes(rng: &mut Rng, powers: std::ops::RangeInclusive<u32>) -> u64 {
    let power = 1 << rng.u32(powers);
    if rng.u8(..3) == 0 { power + rng.u64(..power) } else { power }
}

fn emulator(rng: &mut Rng) -> Figures {
    let figures = Figures {
        hdd_servers: pick(rng, &[2, 4, 8, 16, 32]),
        hdd_stripe: pick(rng, &[64 << 10, 256 << 10, 1 << 20]),
        hdd_startup: Duration::from_micros(pick(rng, &[200, 1000, 2000, 5000, 12_000])),
        cut_calls: rng.bool(),
        ..Figures::default()
    };
    if rng.u8(..4) == 0 { with_fast_flash(figures) } else { figures }
}

/// The endless series of cases for `seed`. A case does not depend on how many are taken.
pub fn series(seed: u64) -> impl Iterator<Item = Case> {
    let mut rng = Rng::with_seed(seed);
    std::iter::repeat_with(move || size::fit(Case::draw(&mut rng.fork())))
}

impl Case {
    fn draw(rng: &mut Rng) -> Self {
        let (reads, (kind, collective)) = (rng.bool(), pick(rng, KINDS));
        let (layout, request, order) = if rng.u8(..3) == 0 {
            (Layout::Shares, bytes(rng, 9..=22), pick(rng, &["sequential", "random"]))
        } else {
            let (piece, percent_left_out) = (bytes(rng, 3..=18), pick(rng, &[0, 0, 5, 25, 50, 90]));
            let layout =
                Layout::Interleaved { piece, percent_left_out, new_file: rng.bool() && !reads };
            let request = bytes(rng, 12..=23).next_multiple_of(piece);
            (layout, request, pick(rng, &["sequential", "reverse", "random"]))
        };
        let ranks: u32 = pick(rng, &[1, 2, 3, 4, 4, 6, 8, 8]);
        let hosts = [1, 2, 3, 4].into_iter().filter(|&hosts| ranks.is_multiple_of(hosts));
        let hosts = pick(rng, &hosts.collect::<Vec<_>>());
        Self {
            layout,
            request,
            calls: 1,
            order,
            reads,
            collective,
            kind,
            layout_seed: rng.u32(1..1000),
            ranks,
            hosts,
            page_cache: rng.u8(..3) == 0,
            figures: emulator(rng),
        }
    }

    pub fn file_bytes(&self) -> u64 {
        self.request * u64::from(self.ranks) * self.calls
    }

    /// For `slacache-bench`.
    pub fn arguments(&self) -> String {
        let Self { request, calls, order, kind, layout_seed, .. } = self;
        let pattern = match self.layout {
            Layout::Shares => format!("ior --request {request}"),
            Layout::Interleaved { piece, percent_left_out, new_file } => format!(
                "pieces --piece {piece} --leave-out {percent_left_out} --calls {calls}{}",
                if new_file { " --new-file" } else { "" }
            ),
        };
        let collective = if self.collective { " --collective" } else { "" };
        let read = if self.reads { " --read" } else { "" };
        let total = self.file_bytes();
        format!(
            "{pattern} --total {total} --order {order} --layout-seed {layout_seed} \
             {kind}{collective}{read}"
        )
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "`{}`, {} rank(s) on {} host(s)", self.arguments(), self.ranks, self.hosts)?;
        if self.page_cache {
            f.write_str(", page cache")?;
        }
        match self.figures.options() {
            options if options.is_empty() => Ok(()),
            options => write!(f, ", emulator `{options}`"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_seed_gives_the_same_cases_again_and_another_gives_others() {
        assert_eq!(series(1).nth(7), series(1).nth(7));
        assert_ne!(series(1).nth(7), series(2).nth(7));
    }

    #[test]
    fn every_kind_of_call_reads_and_writes_with_and_without_a_page_cache() {
        let cases = series(1).take(200);
        let seen = cases.map(|case| (case.kind, case.collective, case.reads, case.page_cache));
        assert_eq!(seen.collect::<HashSet<_>>().len(), KINDS.len() * 4);
    }

    #[test]
    fn every_request_is_whole_pieces() {
        for case in series(3).take(1000) {
            let Layout::Interleaved { piece, .. } = case.layout else { continue };
            assert!(case.request >= piece && case.request.is_multiple_of(piece), "{case}");
        }
    }
}
