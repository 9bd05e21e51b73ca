//! The selective cost model: what a request costs at home and on flash, in seconds.

use std::time::Duration;

use super::layout::groups;
use crate::extent::{Extent, Operation, Striping};
use crate::settings::{Formula, Layout};
use crate::store::figures::{Distance, Figures};

/// How many requests the write-behind buffer keeps ahead of the servers.
const QUEUE: u64 = 64;
/// The size of the rebuilder's writes.
const DRAIN_WRITE: Extent = Extent::new(0, 4 << 20);

/// One tier's servers.
#[derive(Clone, Copy, Debug)]
pub struct Servers {
    pub figures: Figures,
    pub striping: Striping,
}

impl Servers {
    /// The published form, for start-ups uniform on `[least, most]`:
    /// `a + m/(m+1)·(b − a) + s·β`.
    fn published(self, extent: Extent, least: f64, most: f64) -> f64 {
        let touched = self.striping.servers_touched(extent) as f64;
        let startup = least + touched / (touched + 1.0) * (most - least).max(0.0);
        startup + self.striping.largest_share(extent) as f64 * self.figures.per_byte
    }

    /// The time for one of `requests` alike, all under way at once. Alone it takes one server's
    /// start-up and share; each other request delays it by its work spread over all servers.
    fn contended(self, extent: Extent, positioning: f64, requests: u64) -> f64 {
        let startup = self.figures.startup * positioning;
        let alone = startup + self.striping.largest_share(extent) as f64 * self.figures.per_byte;
        alone + (requests - 1) as f64 * self.spread(extent, startup)
    }

    /// The time that a request keeps the whole tier busy.
    pub(super) fn spread(self, extent: Extent, startup: f64) -> f64 {
        let touched = self.striping.servers_touched(extent) as f64;
        (touched * startup + extent.len as f64 * self.figures.per_byte)
            / self.striping.servers as f64
    }

    fn one_of(self, groups: u64) -> Servers {
        Servers {
            striping: Striping { servers: self.striping.servers / groups, ..self.striping },
            ..self
        }
    }
}

/// A request to be routed.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub operation: Operation,
    pub extent: Extent,
    pub distance: Distance,
}

/// Who is doing I/O.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// The papers' `p`. After aggregation it counts aggregators.
    pub processes: u64,
    /// Whether requests come from the write-behind buffer, which never lets a server idle.
    pub queued: bool,
}

impl Load {
    fn requests(self) -> u64 {
        if self.queued { QUEUE } else { self.processes }
    }
}

/// Where a request is served, and why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Home,
    Flash { layout: Layout, benefit: Duration },
}

#[derive(Clone, Copy, Debug)]
pub struct CostModel {
    pub formula: Formula,
    pub home: Servers,
    pub flash: Servers,
    /// The only layout allowed, if the user chose one.
    pub layout: Option<Layout>,
    pub admit_all: bool,
    /// Whether the program waits for the trip home.
    pub charges_drain: bool,
    /// Whether flash has undrained data all around the request.
    pub is_amid_drain: bool,
}

impl CostModel {
    pub fn home_cost(&self, request: Candidate, load: Load) -> f64 {
        let startup = self.home.figures.startup;
        let touched = self.home.striping.servers_touched(request.extent);
        let positioning = request.distance.positioning(touched);
        match self.formula {
            Formula::Full => {
                // A write that goes home now leaves a gap in the drain's sweep, for the disks to pass.
                let again = if self.is_amid_drain {
                    Distance(request.extent.len).positioning(touched)
                } else {
                    0.0
                };
                self.home.contended(request.extent, positioning + again, load.requests())
            }
            Formula::Sla => {
                self.home.published(request.extent, startup, load.processes as f64 * startup)
            }
            // A mean start-up of α: a rotation of α/2, and seeks of up to α.
            Formula::S4d => {
                self.home.published(request.extent, (0.5 + positioning) * startup, 1.5 * startup)
            }
        }
    }

    pub fn flash_cost(&self, request: Candidate, load: Load, layout: Layout) -> f64 {
        let groups = groups(layout, self.flash.striping.servers);
        let (group, startup) = (self.flash.one_of(groups), self.flash.figures.startup);
        match self.formula {
            Formula::Full => {
                let sharing = load.requests().div_ceil(groups.min(load.processes));
                // Queued requests share one append to the log, and so one start-up. Against a
                // home that starts about as quickly, that alone is not worth the detour.
                let shared = load.queued && self.home.figures.startup > 2.0 * startup;
                let startups = if shared { 0.0 } else { 1.0 };
                group.contended(request.extent, startups, sharing)
                    + self.second_trip(request, load, group)
            }
            Formula::Sla => {
                group.published(request.extent, startup, (load.processes / groups) as f64 * startup)
            }
            Formula::S4d => group.published(request.extent, 0.0, 0.0),
        }
    }

    /// What the published forms leave out: a read's copy to flash, and a write's trip home.
    fn second_trip(&self, request: Candidate, load: Load, group: Servers) -> f64 {
        let per_byte = match request.operation {
            Operation::Read => self.flash.figures.per_byte / self.flash.striping.servers as f64,
            Operation::Write if self.charges_drain => {
                // The rebuilder reads one group at a time. It overlaps that with its writes, but
                // both are charged in full, so that a doubtful case goes home.
                let writing = self.home.spread(DRAIN_WRITE, self.home.figures.startup)
                    / DRAIN_WRITE.len as f64;
                writing + group.figures.per_byte / group.striping.servers as f64
            }
            Operation::Write => 0.0,
        };
        per_byte * (request.extent.len * load.requests()) as f64
    }

    /// The cheapest layout and its cost. The wider layout wins a tie.
    pub fn best_layout(&self, request: Candidate, load: Load) -> (Layout, f64) {
        let allowed: &[Layout] = match (&self.layout, self.formula) {
            (Some(layout), _) => std::slice::from_ref(layout),
            (None, Formula::S4d) => &[Layout::Horizontal],
            (None, _) => &[Layout::Horizontal, Layout::Grouped, Layout::Vertical],
        };
        let priced = allowed.iter().map(|&layout| (layout, self.flash_cost(request, load, layout)));
        priced.min_by(|a, b| a.1.total_cmp(&b.1)).expect("there is a layout")
    }

    /// Picks the cheapest place for `request` while `load` is doing I/O.
    pub fn route(&self, request: Candidate, load: Load) -> Route {
        let (layout, cost) = self.best_layout(request, load);
        let benefit = self.home_cost(request, load) - cost;
        if benefit > 0.0 || self.admit_all {
            Route::Flash {
                layout,
                benefit: Duration::try_from_secs_f64(benefit).unwrap_or_default(),
            }
        } else {
            Route::Home
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const K: u64 = 1 << 10;

    /// Round figures: a disk starts in 2 ms and moves a KiB in 20 µs; flash 0.1 ms and 10 µs.
    fn model(formula: Formula) -> CostModel {
        let tier = |servers, startup, per_kib: f64| Servers {
            figures: Figures { startup, per_byte: per_kib / 1024.0 },
            striping: Striping { servers, stripe: 64 * K },
        };
        let (home, flash) = (tier(8, 2e-3, 20e-6), tier(4, 1e-4, 10e-6));
        CostModel {
            formula,
            home,
            flash,
            layout: None,
            admit_all: false,
            charges_drain: true,
            is_amid_drain: false,
        }
    }

    fn far(operation: Operation, len: u64) -> Candidate {
        Candidate { operation, extent: Extent::new(0, len), distance: Distance::FAR }
    }

    fn direct(processes: u64) -> Load {
        Load { processes, queued: false }
    }

    fn layout(route: Route) -> Option<Layout> {
        if let Route::Flash { layout, .. } = route { Some(layout) } else { None }
    }

    #[track_caller]
    fn assert_millis(seconds: f64, millis: f64) {
        assert!((seconds * 1e3 - millis).abs() < 1e-9, "{} ms, not {millis}", seconds * 1e3);
    }

    #[test]
    fn sla_costs_match_values_worked_by_hand() {
        let (model, request) = (model(Formula::Sla), far(Operation::Write, 192 * K));
        // m = 3, s = 64 KiB: 2 + 3/4·(16 − 2) + 1.28.
        assert_millis(model.home_cost(request, direct(8)), 13.78);
        // 0.1 + 3/4·(0.8 − 0.1) + 0.64.
        assert_millis(model.flash_cost(request, direct(8), Layout::Horizontal), 1.265);
        // m = 1, s = 192 KiB: 0.1 + 1/2·(0.2 − 0.1) + 1.92.
        assert_millis(model.flash_cost(request, direct(8), Layout::Vertical), 2.07);
        // m = 2, s = 128 KiB: 0.1 + 2/3·(0.4 − 0.1) + 1.28.
        assert_millis(model.flash_cost(request, direct(8), Layout::Grouped), 1.58);
    }

    #[test]
    fn fewer_processes_than_servers_do_not_make_startup_negative() {
        let request = far(Operation::Write, 8 * K);
        assert_millis(model(Formula::Sla).flash_cost(request, direct(2), Layout::Vertical), 0.18);
    }

    #[test]
    fn s4d_costs_match_values_worked_by_hand() {
        let (model, request) = (model(Formula::S4d), far(Operation::Write, 8 * K));
        assert_millis(model.home_cost(request, direct(8)), 3.16);
        // No seek: 1 + 1/2·(3 − 1) + 0.16.
        assert_millis(
            model.home_cost(Candidate { distance: Distance(0), ..request }, direct(8)),
            2.16,
        );
        assert_millis(model.flash_cost(request, direct(8), Layout::Horizontal), 0.08);
    }

    #[test]
    fn full_costs_match_values_worked_by_hand() {
        let (model, request) = (model(Formula::Full), far(Operation::Write, 8 * K));
        // 2.16 alone, and seven others at 2.16/8 each.
        assert_millis(model.home_cost(request, direct(8)), 4.05);
        // 0.18 + 7·0.18/4; eight trips home at (16 + 81.92)/8 ms for 4 MiB; eight reads of 0.08/4.
        let trips = 8.0 * 12.24 / 512.0;
        assert_millis(
            model.flash_cost(request, direct(8), Layout::Horizontal),
            0.495 + trips + 0.16,
        );
        // Two to a server, but the drain then reads one server at a time: 8·0.08.
        assert_millis(model.flash_cost(request, direct(8), Layout::Vertical), 0.36 + trips + 0.64);
    }

    #[test]
    fn large_writes_go_to_flash_only_if_the_trip_home_is_free() {
        let (request, load) =
            (far(Operation::Write, 4096 * K), Load { processes: 8, queued: true });
        let full = model(Formula::Full);
        assert_eq!(full.route(request, load), Route::Home);
        assert_ne!(CostModel { charges_drain: false, ..full }.route(request, load), Route::Home);
        assert_ne!(model(Formula::Sla).route(request, load), Route::Home);
        assert_eq!(
            layout(full.route(far(Operation::Write, 8 * K), load)),
            Some(Layout::Horizontal)
        );
    }

    #[test]
    fn a_write_amid_undrained_data_pays_for_the_gap_that_it_leaves() {
        let (full, request) = (model(Formula::Full), far(Operation::Write, 8 * K));
        let amid = CostModel { is_amid_drain: true, ..full };
        // A quarter of a start-up.
        assert_millis(amid.home_cost(request, direct(1)) - full.home_cost(request, direct(1)), 0.5);
    }

    #[test]
    fn one_sequential_stream_is_critical_only_by_contention_alone() {
        let request = Candidate { distance: Distance(0), ..far(Operation::Read, 8 * K) };
        assert_eq!(model(Formula::Full).route(request, direct(1)), Route::Home);
        assert_ne!(model(Formula::Sla).route(request, direct(1)), Route::Home);
    }

    #[test]
    fn many_readers_get_a_server_each_and_a_lone_reader_gets_all() {
        let model = model(Formula::Full);
        assert_eq!(
            layout(model.route(far(Operation::Read, 8 * K), direct(8))),
            Some(Layout::Vertical)
        );
        assert_eq!(
            layout(model.route(far(Operation::Read, 256 * K), direct(1))),
            Some(Layout::Horizontal)
        );
    }

    #[test]
    fn home_as_fast_as_flash_gets_everything() {
        let mut model = model(Formula::Full);
        model.home = model.flash;
        for len in [K, 8 * K, 512 * K] {
            assert_eq!(
                model.route(far(Operation::Write, len), Load { processes: 8, queued: true }),
                Route::Home
            );
        }
    }
}
