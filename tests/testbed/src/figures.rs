//! The emulated hardware, as a value and as command-line options.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use humantime::{format_duration, parse_duration};

/// The number and speed of the servers.
#[derive(Clone, Debug, PartialEq, Parser)]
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
    /// Serve a long call in pieces of 1 MiB, each queued when the last has returned
    #[arg(long)]
    pub cut_calls: bool,
}

impl Default for Figures {
    fn default() -> Self {
        Self::parse_from(["defaults"])
    }
}

impl Figures {
    /// The command-line options that give these figures, less those that are the default.
    pub fn options(&self) -> String {
        let defaults = Self::default().all_options();
        let mut options = self.all_options();
        options.retain(|option| !defaults.contains(option));
        options.join(" ")
    }

    fn all_options(&self) -> Vec<String> {
        let time = |time| format_duration(time).to_string().replace(' ', "");
        let mut options = vec![
            format!("--hdd-servers {}", self.hdd_servers),
            format!("--hdd-stripe {}", self.hdd_stripe),
            format!("--hdd-startup {}", time(self.hdd_startup)),
            format!("--hdd-speed {}", self.hdd_speed),
            format!("--ssd-servers {}", self.ssd_servers),
            format!("--ssd-startup {}", time(self.ssd_startup)),
            format!("--ssd-speed {}", self.ssd_speed),
            format!("--write-behind {}", time(self.write_behind)),
        ];
        options.extend(self.cut_calls.then(|| "--cut-calls".to_owned()));
        options
    }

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_printed_options_give_the_same_figures_again() {
        let hdd_startup = Duration::from_micros(1500);
        let figures =
            Figures { hdd_servers: 3, hdd_startup, cut_calls: true, ..Figures::default() };
        let line = format!("testbed {}", figures.options());
        assert_eq!(Figures::parse_from(line.split(' ')), figures);
        assert_eq!(Figures::default().options(), "");
    }
}
