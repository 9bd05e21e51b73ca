//! The emulated hardware, as a value and as command-line options.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use humantime::parse_duration;

/// The number and speed of the servers.
#[derive(Clone, Debug, Parser)]
#[command(about = None, next_help_heading = "Emulated hardware")]
pub struct Figures {
    /// Disk servers
    #[arg(long, value_name = "N", default_value_t = 8)]
    pub hdd_servers: usize,
    /// Bytes of a file in pfs/ that go to one disk before the next
    #[arg(long, value_name = "SIZE", default_value = "64K", value_parser = parse_size)]
    pub hdd_stripe: u64,
    /// Time that a disk takes to position
    #[arg(long, value_name = "TIME", default_value = "2ms", value_parser = parse_duration)]
    pub hdd_startup: Duration,
    /// Speed of one disk, in decimal MB/s
    #[arg(long, value_name = "MB/S", default_value_t = 50)]
    pub hdd_speed: u64,
    /// Flash servers
    #[arg(long, value_name = "N", default_value_t = 4)]
    pub ssd_servers: usize,
    /// Time that a flash server takes to position
    #[arg(long, value_name = "TIME", default_value = "100us", value_parser = parse_duration)]
    pub ssd_startup: Duration,
    /// Speed of one flash server, in decimal MB/s
    #[arg(long, value_name = "MB/S", default_value_t = 110)]
    pub ssd_speed: u64,
    /// A write returns when at most this much work is ahead of it
    #[arg(long, value_name = "TIME", default_value = "20ms", value_parser = parse_duration)]
    pub write_behind: Duration,
}

impl Default for Figures {
    fn default() -> Self {
        Self::parse_from(["defaults"])
    }
}

impl Figures {
    pub(crate) fn validate(&self) -> Result<()> {
        let check = |name, value: u64, least: u64, most: u64| {
            ensure!(
                (least..=most).contains(&value),
                "--{name} {value}: expected {least} to {most}"
            );
            Ok(())
        };
        check("hdd-servers", self.hdd_servers as u64, 1, 256)?;
        check("ssd-servers", self.ssd_servers as u64, 0, 256)?;
        check("hdd-stripe", self.hdd_stripe, 1, 1 << 40)?;
        check("hdd-speed", self.hdd_speed, 1, 1_000_000)?;
        check("ssd-speed", self.ssd_speed, 1, 1_000_000)?;
        ensure!(
            self.hdd_startup.max(self.ssd_startup) <= Duration::from_secs(60),
            "--hdd-startup and --ssd-startup may be at most a minute"
        );
        Ok(())
    }
}

/// Parses a binary size such as `64K`.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    parse_size::Config::new()
        .with_binary()
        .parse_size(text)
        .map_err(|_| "expected a size such as 64K or 1M".to_owned())
}
