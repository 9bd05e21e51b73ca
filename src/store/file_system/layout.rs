//! How a home file is spread over its servers.

use std::ffi::OsString;
use std::str::FromStr;

use crate::extent::{Extent, Striping};

/// What a file system locks, and so what two nodes should not both write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contention {
    /// Nothing is known: the unit comes from the settings, or from a placed file's table.
    Unknown,
    /// A stripe.
    Stripe,
    /// All stripes of a server. Stripe `n` is on server `n % servers`.
    Server { servers: u64 },
}

/// From `start` until the next grain, requests do best between multiples of `unit`. Those count
/// from `start` if the contention is unknown, and otherwise from the start of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grain {
    pub start: u64,
    pub unit: u64,
    pub contention: Contention,
}

impl Grain {
    /// One that the file system has not told of.
    pub const fn assumed(start: u64, unit: u64) -> Grain {
        Grain { start, unit, contention: Contention::Unknown }
    }

    /// For a file of which only the settings tell.
    pub fn of_settings(striping: Striping) -> Vec<Grain> {
        vec![Grain::assumed(0, striping.stripe)]
    }

    /// Where its first unit starts, which may be before the grain does.
    pub fn origin(&self) -> u64 {
        match self.contention {
            Contention::Unknown => self.start,
            _ => self.start - self.start % self.unit,
        }
    }
}

/// What the program asks of a new file's striping. `None` leaves it to the file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StripeHints {
    pub servers: Option<i64>,
    pub stripe: Option<u64>,
    pub first_server: Option<u64>,
}

impl StripeHints {
    /// Picks them from all of an open's `hints`.
    pub fn among(hints: &[(String, OsString)]) -> StripeHints {
        fn number<T: FromStr>(hints: &[(String, OsString)], name: &str) -> Option<T> {
            hints.iter().find(|(key, _)| key == name)?.1.to_str()?.trim().parse().ok()
        }
        StripeHints {
            servers: number(hints, "striping_factor"),
            stripe: number(hints, "striping_unit"),
            first_server: number(hints, "romio_lustre_start_iodevice")
                .or_else(|| number(hints, "start_iodevice")),
        }
    }
}

/// A stretch of the file with one striping. It ends where the next begins, and its stripes count
/// from the start of the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Component {
    pub start: u64,
    pub stripe: u64,
    /// Zero if the file system does not say.
    pub servers: u64,
    /// The file system's number for the server that has stripe 0.
    pub first_server: Option<u32>,
}

/// At least one component, in order, and the first starts at 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HomeLayout {
    components: [Component; HomeLayout::MOST_COMPONENTS],
    /// The index of the one that stands for the whole file.
    main: usize,
    /// Whether a lock on one stripe spreads to its server's others.
    locks_by_server: bool,
}

impl HomeLayout {
    /// The message from rank 0 has a fixed size. Sites' default layouts have three to five.
    const MOST_COMPONENTS: usize = 8;
    pub const WORDS: usize = 3 * HomeLayout::MOST_COMPONENTS + 3;
    /// Every stripe is a multiple of this, the smallest page.
    pub const STRIPE_STEP: u64 = 4096;

    /// For a file of `size` bytes. `None` if the sorted `components` make no sense.
    pub(super) fn new(
        mut components: Vec<Component>,
        size: u64,
        locks_by_server: bool,
    ) -> Option<HomeLayout> {
        // These file systems keep a stripe in 32 bits and a count in 16, so no product overflows.
        let is_sound = |it: &Component| {
            (1..=u32::MAX.into()).contains(&it.stripe)
                && it.stripe.is_multiple_of(HomeLayout::STRIPE_STEP)
                && it.servers <= u16::MAX.into()
        };
        components.retain(|it| it.start < Extent::LIMIT);
        if components.first()?.start != 0
            || !components.is_sorted_by(|a, b| a.start < b.start)
            || !components.iter().all(is_sound)
        {
            return None;
        }
        components.dedup_by_key(|it| (it.stripe, it.servers));
        if components.len() > HomeLayout::MOST_COMPONENTS {
            // The last has no end, so it stays.
            components.drain(HomeLayout::MOST_COMPONENTS - 1..components.len() - 1);
        }
        Some(HomeLayout {
            main: main_of(&components, size),
            components: std::array::from_fn(|at| components.get(at).copied().unwrap_or_default()),
            locks_by_server,
        })
    }

    /// For a file system that stripes all of a file alike, and locks no more than a stripe.
    pub(super) fn uniform(stripe: u64, servers: u64) -> Option<HomeLayout> {
        HomeLayout::new(vec![Component { stripe, servers, ..Component::default() }], 0, false)
    }

    pub fn components(&self) -> impl Iterator<Item = Component> {
        self.components.into_iter().take_while(|component| component.stripe > 0)
    }

    /// The one that the cost model works with, and that the program is told of.
    pub fn main(&self) -> Component {
        self.components[self.main]
    }

    /// For the message from rank 0. Each word is below 2⁶³, and all zeros stand for `None`.
    pub fn to_words(layout: Option<HomeLayout>) -> [u64; HomeLayout::WORDS] {
        let mut words = [0; HomeLayout::WORDS];
        if let Some(layout) = layout {
            let [main, locks_by_server, first_server, rest @ ..] = &mut words;
            (*main, *locks_by_server) = (layout.main as u64, layout.locks_by_server.into());
            *first_server = layout.main().first_server.map_or(0, |number| u64::from(number) + 1);
            let components = layout.components.map(|it| [it.start, it.stripe, it.servers]);
            rest.copy_from_slice(components.as_flattened());
        }
        words
    }

    /// Only the main component still has its first server.
    pub fn from_words(
        [main, locks_by_server, first_server, rest @ ..]: [u64; HomeLayout::WORDS],
    ) -> Option<HomeLayout> {
        let (main, locks_by_server) = (main as usize, locks_by_server != 0);
        let component = |at: usize| Component {
            start: rest[3 * at],
            stripe: rest[3 * at + 1],
            servers: rest[3 * at + 2],
            first_server: first_server.checked_sub(1).filter(|_| at == main).map(|it| it as u32),
        };
        let components = std::array::from_fn(component);
        (component(0).stripe > 0).then_some(HomeLayout { components, main, locks_by_server })
    }

    pub fn grains(&self) -> Vec<Grain> {
        // One node for a file that lies on one server would leave the job's other memory unused.
        let by_server = self.locks_by_server && self.components().any(|it| it.servers > 1);
        let grain = |Component { start, stripe, servers, .. }| Grain {
            start,
            unit: stripe,
            contention: match by_server && servers > 0 {
                true => Contention::Server { servers },
                false => Contention::Stripe,
            },
        };
        self.components().map(grain).collect()
    }
}

/// Of the components whose servers are known, the one with most of a file's `size` bytes. For an
/// empty file that is the last, where most of it will be if it grows large enough for speed to matter.
fn main_of(components: &[Component], size: u64) -> usize {
    let weight = |&at: &usize| {
        let end = components.get(at + 1).map_or(size, |next| next.start.min(size));
        (components[at].servers > 0, end.saturating_sub(components[at].start))
    };
    (0..components.len()).max_by_key(weight).expect("there is one")
}

#[cfg(test)]
mod tests {
    use super::*;

    const M: u64 = 1 << 20;

    fn layout(components: &[(u64, u64, u64)], size: u64) -> Option<HomeLayout> {
        let component =
            |&(start, stripe, servers)| Component { start, stripe, servers, first_server: None };
        HomeLayout::new(components.iter().map(component).collect(), size, true)
    }

    #[test]
    fn main_component_has_most_of_the_file_or_else_is_the_last_with_known_servers() {
        let components = [(0, M, 1), (4 * M, M, 4), (64 * M, 2 * M, 16), (1024 * M, 4 * M, 0)];
        let servers = |size| layout(&components, size).unwrap().main().servers;
        assert_eq!([0, 1, 7 * M, 9 * M, 200 * M, 1 << 40].map(servers), [16, 1, 1, 4, 16, 16]);
    }

    #[test]
    fn nonsense_is_no_layout() {
        let cases: [&[_]; 7] = [
            &[],
            &[(M, M, 1)],
            &[(0, 0, 1)],
            &[(0, 1000, 1)],
            &[(0, 1 << 32, 1)],
            &[(0, M, 1 << 16)],
            &[(0, M, 1), (0, M, 2)],
        ];
        for components in cases {
            assert_eq!(layout(components, 0), None, "{components:?}");
        }
    }

    #[test]
    fn long_layout_keeps_its_first_components_and_its_last() {
        let components = Vec::from_iter((0..40).map(|at| (at * M, M, 1 + at / 2)));
        let kept = Vec::from_iter(layout(&components, 0).unwrap().components());
        let kept = Vec::from_iter(kept.iter().map(|it| (it.start / M, it.servers)));
        assert_eq!(kept, [(0, 1), (2, 2), (4, 3), (6, 4), (8, 5), (10, 6), (12, 7), (38, 20)]);
    }

    #[test]
    fn layout_reaches_other_ranks_unchanged() {
        let mut sent = layout(&[(0, M, 1), (4 * M, 2 * M, 4), (8 * M, M, 0)], 0).unwrap();
        sent.components[sent.main].first_server = Some(0);
        for sent in [Some(sent), HomeLayout::uniform(M, 0), None] {
            assert_eq!(HomeLayout::from_words(HomeLayout::to_words(sent)), sent);
        }
    }

    #[test]
    fn only_a_file_on_several_servers_that_lock_is_shared_out_by_server() {
        let contention = |layout: Option<HomeLayout>| {
            Vec::from_iter(layout.unwrap().grains().iter().map(|grain| grain.contention))
        };
        let [one, four] = [1, 4].map(|servers| Contention::Server { servers });
        let progressive = layout(&[(0, M, 1), (M, M, 4), (8 * M, M, 0)], 0);
        assert_eq!(contention(progressive), [one, four, Contention::Stripe]);
        assert_eq!(contention(layout(&[(0, M, 1)], 0)), [Contention::Stripe]);
        assert_eq!(contention(HomeLayout::uniform(M, 4)), [Contention::Stripe]);
    }
}
