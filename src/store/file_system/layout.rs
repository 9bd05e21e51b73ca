//! How a home file is spread over its servers.

use crate::extent::Striping;

/// From `start` until the next grain, requests do best between multiples of `unit` after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grain {
    pub start: u64,
    pub unit: u64,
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
    pub fn among(hints: &[(String, std::ffi::OsString)]) -> StripeHints {
        fn number<T: std::str::FromStr>(
            hints: &[(String, std::ffi::OsString)],
            name: &str,
        ) -> Option<T> {
            hints.iter().find(|(key, _)| key == name)?.1.to_str()?.trim().parse().ok()
        }
        StripeHints {
            servers: number(hints, "striping_factor"),
            stripe: number(hints, "striping_unit"),
            first_server: number(hints, "romio_lustre_start_iodevice"),
        }
    }
}

/// A stretch of the file with one striping. It ends where the next begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Component {
    pub start: u64,
    pub stripe: u64,
    /// Zero if the file system does not say.
    pub servers: u64,
}

/// At least one component, in order, and the first starts at 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HomeLayout([Component; HomeLayout::MOST_COMPONENTS]);

impl HomeLayout {
    const MOST_COMPONENTS: usize = 8;
    pub const WORDS: usize = 3 * HomeLayout::MOST_COMPONENTS;

    pub fn components(&self) -> impl Iterator<Item = Component> {
        self.0.into_iter().take_while(|component| component.stripe > 0)
    }

    /// For the message from rank 0. Each word is below 2⁶³, and all zeros stand for `None`.
    pub fn to_words(layout: Option<HomeLayout>) -> [u64; HomeLayout::WORDS] {
        let components = layout.map_or_else(Default::default, |layout| layout.0);
        let words = components.map(|it| [it.start, it.stripe, it.servers]);
        std::array::from_fn(|at| words.as_flattened()[at])
    }

    pub fn from_words(words: [u64; HomeLayout::WORDS]) -> Option<HomeLayout> {
        let component = |at: usize| Component {
            start: words[3 * at],
            stripe: words[3 * at + 1],
            servers: words[3 * at + 2],
        };
        Some(HomeLayout(std::array::from_fn(component))).filter(|it| it.0[0].stripe > 0)
    }

    /// The one striping that the cost model works with. Its `servers` are zero if not known.
    pub fn striping(&self) -> Striping {
        let last = self.components().last().expect("there is one");
        Striping { servers: last.servers, stripe: last.stripe }
    }

    pub fn grains(&self) -> Vec<Grain> {
        self.components().map(|it| Grain { start: it.start, unit: it.stripe }).collect()
    }
}

impl Grain {
    /// For a file of which only the settings tell.
    pub fn of_settings(striping: Striping) -> Vec<Grain> {
        vec![Grain { start: 0, unit: striping.stripe }]
    }
}
