//! `slacache calibrate`.

mod probe;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use slacache::error::Result;
use slacache::settings::{Settings, Value};
use slacache::units;

use crate::output::{self, say};
use probe::Probe;

/// Measures the home directory and ssd_dirs, and prints a config file
///
/// It writes one unnamed file in each directory, for about a second each. Run it while they are
/// otherwise quiet. The number of home servers and their stripe are estimated, unless
/// hdd_servers is set to more than one; set both if you know them.
#[derive(clap::Args)]
pub struct Arguments {
    /// A directory on the file system that holds the home files
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// The most to write in each directory
    #[arg(long, default_value = "1G", value_parser = output::size)]
    size: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One tier. Times and bandwidths are for one server.
#[derive(Serialize)]
struct Tier {
    servers: u64,
    startup_seconds: f64,
    bytes_per_second: f64,
}

#[derive(Serialize)]
struct Calibration {
    hdd: Tier,
    hdd_stripe: u64,
    /// The 80th percentile.
    hdd_latency_seconds: f64,
    segment_body: u64,
    ssd: Option<Tier>,
}

/// Enough requests at once to keep a file system's servers busy.
const CROWD: u64 = 48;

fn fill(directory: &Path, size: u64) -> Result<Probe> {
    let bar = output::progress_bar(&directory.display().to_string(), size);
    let probe = Probe::fill(directory, size, |written| bar.set_position(written));
    bar.finish_and_clear();
    probe
}

/// `service` is what a server takes for one small read.
fn tier(servers: u64, service: f64, total_bandwidth: f64) -> Tier {
    let bytes_per_second = total_bandwidth / servers as f64;
    let startup_seconds = (service - probe::SMALL as f64 / bytes_per_second).max(service / 10.0);
    Tier { servers, startup_seconds, bytes_per_second }
}

fn measure_home(arguments: &Arguments, settings: &Settings) -> Result<Calibration> {
    let probe = fill(&arguments.home, arguments.size)?;
    let [service, hdd_latency_seconds] = probe.lone_read()?;
    let (hdd, hdd_stripe) = find_shape(&probe, service, settings)?;
    let segment_body = probe.levelling_off()?;
    Ok(Calibration { hdd, hdd_stripe, hdd_latency_seconds, segment_body, ssd: None })
}

/// The home servers, and their stripe.
fn find_shape(probe: &Probe, service: f64, settings: &Settings) -> Result<(Tier, u64)> {
    if settings.hdd_servers.0 > 1 {
        return Ok((tier(settings.hdd_servers.0, service, probe.bandwidth), settings.hdd_stripe.0));
    }
    // q random requests keep about M·q/(q + M/2) of M servers busy.
    let busy = (service / probe.crowded_read(CROWD)?).min(CROWD as f64);
    let servers = (busy * CROWD as f64 / (CROWD as f64 - busy / 2.0)).round().max(1.0) as u64;
    let home = tier(servers, service, probe.bandwidth);
    let mut stripe = settings.hdd_stripe.0;
    // A read takes longer with its size only until it spills onto the next server.
    for size in (14..24).map(|shift| 1 << shift).filter(|_| servers > 1) {
        let growth = probe.sequential_read(2 * size)? - probe.sequential_read(size)?;
        if growth < size as f64 / home.bytes_per_second / 2.0 {
            stripe = size;
            break;
        }
    }
    Ok((home, stripe))
}

fn measure_flash(directories: &[PathBuf], size: u64) -> Result<Tier> {
    let (count, mut service, mut bandwidth) = (directories.len() as u64, 0.0, 0.0);
    for directory in directories {
        let probe = fill(directory, size)?;
        // In a queue, the time on the way to the server overlaps, and only the server's is left.
        service += probe.crowded_read(8)? / count as f64;
        bandwidth += probe.bandwidth;
    }
    Ok(tier(count, service, bandwidth))
}

fn time(seconds: f64) -> String {
    Duration::from_micros((seconds * 1e6).ceil() as u64).show()
}

fn print_tier(prefix: &str, tier: &Tier) -> Result<()> {
    let unit = if tier.bytes_per_second >= 1e7 { 1 << 20 } else { 1 };
    let bandwidth = ((tier.bytes_per_second / unit as f64).round() as u64).max(1) * unit;
    let total = tier.bytes_per_second * tier.servers as f64 / 1e6;
    say(format_args!("{prefix}_startup = \"{}\"", time(tier.startup_seconds)))?;
    say(format_args!(
        "{prefix}_bandwidth = \"{}\"  # {total:.0} MB/s in all",
        units::show_size(bandwidth)
    ))
}

pub fn run(arguments: &Arguments, settings: &Settings) -> Result<()> {
    let home = measure_home(arguments, settings)?;
    let directories = settings.flash_dirs();
    let ssd = (!directories.is_empty())
        .then(|| measure_flash(directories, arguments.size))
        .transpose()?;
    if arguments.json {
        return output::say_json(&Calibration { ssd, ..home });
    }
    say("# From `slacache calibrate`. Times and bandwidths are for one server.")?;
    say(format_args!(
        "hdd_servers = {}\nhdd_stripe = \"{}\"",
        home.hdd.servers,
        units::show_size(home.hdd_stripe)
    ))?;
    print_tier("hdd", &home.hdd)?;
    say(format_args!("hdd_latency = \"{}\"", time(home.hdd_latency_seconds)))?;
    say(format_args!("segment_body = \"{}\"", units::show_size(home.segment_body)))?;
    if let Some(ssd) = ssd {
        let absolute = |directory: &PathBuf| {
            std::path::absolute(directory).unwrap_or(directory.clone()).show()
        };
        let names: Vec<String> = directories.iter().map(absolute).collect();
        say(format_args!("ssd_dirs = {}", toml::Value::from(names)))?;
        print_tier("ssd", &ssd)?;
    }
    Ok(())
}
