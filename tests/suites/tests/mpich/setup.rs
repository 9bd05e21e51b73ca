//! The configurations that each client runs under.

use slacache_suites::{Job, Scratch};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    /// Writes are staged and reads cached, in memory only.
    WithoutTier,
    WithTier,
    /// So little memory that most data passes through flash.
    TinyMemory,
    NoSettings,
    /// With tiny memory and flash.
    FourHosts,
    /// With one rank on the first host, and the others on the second.
    TwoUnevenHosts,
    /// On two hosts. Only for programs that read their files through MPI alone.
    Background,
    /// A test of the test.
    Ufs,
}

impl Setup {
    pub fn driver(self) -> &'static str {
        if self == Setup::Ufs { "ufs" } else { "slacache" }
    }

    /// The name that opens `path` through this driver.
    pub fn name(self, path: &str) -> String {
        format!("{}:{path}", self.driver())
    }

    pub fn apply(self, job: Job) -> Job {
        let job = job.record_stats();
        match self {
            Setup::WithoutTier => job.slow_home(),
            Setup::WithTier => job.every_stage(),
            Setup::TinyMemory => job.every_stage().setting("memory", "64K"),
            Setup::FourHosts => job.tiny_limits().hosts(4),
            Setup::TwoUnevenHosts => job.every_stage().uneven_hosts(2),
            Setup::Background => job.every_stage().hosts(2).setting("drain", "background"),
            Setup::NoSettings | Setup::Ufs => job,
        }
    }

    /// For a program whose file names have no prefix.
    pub fn force(self, job: Job) -> Job {
        self.apply(job).force_driver(self.driver())
    }

    /// Asserts that the jobs in `scratch` did go through the driver, and through flash if they had it.
    #[track_caller]
    pub fn assert_taken(self, scratch: &Scratch) {
        if self == Setup::Ufs {
            return;
        }
        let closes = scratch.stats();
        assert!(closes.iter().any(|close| close.requested_written > 0), "nothing was written");
        let used_flash = closes.iter().any(|close| close.flash_written > 0);
        let has_flash = !matches!(self, Setup::WithoutTier | Setup::NoSettings);
        // The statistics of a close leave out the drain behind it.
        assert!(used_flash == has_flash || self == Setup::Background, "flash");
    }
}

/// Each row makes a module with a test for each [`Setup`], which is passed to the row's function.
macro_rules! under_each_setup {
    ($($(#[$slow:meta])? $module:ident: $check:expr;)*) => {$(
        mod $module {
            use super::*;

            const CHECK: fn(Setup) = $check;

            #[test]
            $(#[$slow])?
            fn without_an_ssd_tier() {
                CHECK(Setup::WithoutTier);
            }

            #[test]
            $(#[$slow])?
            fn with_an_ssd_tier() {
                CHECK(Setup::WithTier);
            }

            #[test]
            $(#[$slow])?
            fn on_four_hosts_with_tiny_limits() {
                if slacache_suites::can_pretend_hosts() {
                    CHECK(Setup::FourHosts);
                }
            }

            #[test]
            #[ignore = "slow: make test-full"]
            fn on_two_uneven_hosts() {
                if slacache_suites::can_pretend_hosts() {
                    CHECK(Setup::TwoUnevenHosts);
                }
            }

            #[test]
            #[ignore = "slow: make test-full"]
            fn with_tiny_memory() {
                CHECK(Setup::TinyMemory);
            }

            #[test]
            #[ignore = "slow: make test-full"]
            fn with_no_settings() {
                CHECK(Setup::NoSettings);
            }

            #[test]
            #[ignore = "slow: make test-full"]
            fn with_ufs() {
                CHECK(Setup::Ufs);
            }
        }
    )*};
}

pub(crate) use under_each_setup;
