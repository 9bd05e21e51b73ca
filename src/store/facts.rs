//! What rank 0 finds at the open. The other ranks take its word, and so spare the file server.

use super::file_system::HomeLayout;
use super::meter::Pace;
use crate::extent::Striping;
use crate::settings::{Count, HomeType, Settings, Size};

#[derive(Clone, Copy, Debug)]
pub struct Facts {
    pub size: u64,
    /// Whether anything may lead to undrained data.
    pub is_marked: bool,
    pub(super) pace: Pace,
    pub home_type: HomeType,
    /// What the file system says of an ordinary file.
    pub layout: Option<HomeLayout>,
    /// `hdd_servers` and `hdd_stripe`, as that leaves them.
    pub(super) striping: Striping,
}

/// [`Facts`] as numbers below 2⁶³. A reduction takes the largest of all ranks', and zeros add nothing.
pub type FactWords = [u64; 6 + HomeLayout::WORDS];

impl Facts {
    /// What the user has given stands. The real `layout` comes before hints and defaults.
    pub(super) fn striping(layout: Option<HomeLayout>, settings: &Settings) -> Striping {
        let (assumed, real) = (settings.home_striping(), layout.map(|layout| layout.main()));
        let choose = |name: &str, real: Option<u64>, assumed| {
            real.filter(|&real| real > 0 && !settings.given.contains(name)).unwrap_or(assumed)
        };
        Striping {
            servers: choose("hdd_servers", real.map(|it| it.servers), assumed.servers),
            stripe: choose("hdd_stripe", real.map(|it| it.stripe), assumed.stripe),
        }
    }

    /// Puts what was found in the place of the defaults.
    pub fn apply_to(&self, settings: &mut Settings) {
        if self.layout.is_some() {
            settings.hdd_servers = Count(self.striping.servers);
            settings.hdd_stripe = Size(self.striping.stripe);
        }
    }

    /// For a rank that has only looked at the kind of file system, and at its node's flash.
    pub fn words_of(facts: Option<Facts>, home_type: HomeType, is_marked: bool) -> FactWords {
        let mut words = [0; _];
        let (plain, layout) = words.split_first_chunk_mut().expect("it is long enough");
        let [size, marked, pace, kind, servers, stripe] = plain;
        (*marked, *kind) = (is_marked.into(), home_type as u64);
        if let Some(facts) = facts {
            (*size, *pace, *kind) = (facts.size, facts.pace as u64, facts.home_type as u64);
            (*servers, *stripe) = (facts.striping.servers, facts.striping.stripe);
            *marked |= u64::from(facts.is_marked);
            layout.copy_from_slice(&HomeLayout::to_words(facts.layout));
        }
        words
    }

    pub fn from_words(
        [size, marked, pace, kind, servers, stripe, layout @ ..]: FactWords,
    ) -> Facts {
        Facts {
            size,
            is_marked: marked != 0,
            pace: Pace::ALL[pace as usize],
            home_type: HomeType::ALL[kind as usize],
            layout: HomeLayout::from_words(layout),
            striping: Striping { servers, stripe },
        }
    }
}
