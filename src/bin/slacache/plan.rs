//! `slacache plan`.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;
use slacache::error::{Context, Error, Kind, Result};
use slacache::extent::Striping;
use slacache::plan::{Goal, Hardware, Outlook, Plan, Planner, Workload};
use slacache::settings::{Bandwidth, Settings, Size};
use slacache::store::figures::Figures;
use slacache::store::placed::{self, Servers};
use slacache::units::{approximate_size as size, show_size};

use crate::output::{self, printable, say, setting};
use crate::trace::{Source, Trace};

/// The stripe that a plan is compared with: the default of many parallel file systems.
const USUAL_STRIPE: u64 = 64 << 10;

/// Plans from a trace how to stripe a file over disks and flash
///
/// It divides the file into regions by the size of their requests, and finds for each the stripe
/// on a disk and on a flash server that take the least time and fit ssd_capacity. Name the plan
/// in the layout setting, and files that a job creates are placed by it.
///
/// The servers are those of hdd_dirs (or else hdd_servers) and ssd_dirs, and their speeds those
/// that `slacache calibrate` prints. What is not set is taken from the traced job.
#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    source: Source,
    /// Where to write the plan
    #[arg(short, long, value_name = "PLAN")]
    output: PathBuf,
    /// This stripe on every server, to compare with
    #[arg(long, value_name = "SIZE", value_parser = setting::<Size<512>>)]
    fixed: Option<Size<512>>,
    /// The best single pair of stripes for the whole file
    #[arg(long, conflicts_with = "fixed")]
    single: bool,
    /// A flash server's start-up time for writes [default: ssd_startup]
    #[arg(long, value_name = "TIME", value_parser = setting::<Duration>)]
    ssd_write_startup: Option<Duration>,
    /// A flash server's bandwidth for writes [default: ssd_bandwidth]
    #[arg(long, value_name = "RATE", value_parser = setting::<Bandwidth>)]
    ssd_write_bandwidth: Option<Bandwidth>,
    /// The bandwidth of one server's link, if the other figures leave it out
    #[arg(long, value_name = "RATE", value_parser = setting::<Bandwidth>)]
    network: Option<Bandwidth>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The present settings, with the traced job's wherever those are at their defaults.
fn completed(settings: &Settings, trace: &Trace) -> Settings {
    let (mut settings, defaults) = (settings.clone(), Settings::default());
    let Some(traced) = &trace.settings else { return settings };
    macro_rules! complete {
        ($($name:ident),*) => {$(
            if settings.$name == defaults.$name {
                settings.$name.clone_from(&traced.$name);
            }
        )*};
    }
    complete!(hdd_dirs, hdd_servers, hdd_stripe, hdd_startup, hdd_bandwidth, memory, lift);
    complete!(ssd_dirs, ssd_capacity, ssd_startup, ssd_bandwidth);
    settings
}

fn figures(startup: Option<Duration>, bandwidth: Option<Bandwidth>, otherwise: Figures) -> Figures {
    Figures {
        startup: startup.map_or(otherwise.startup, |time| time.as_secs_f64()),
        per_byte: bandwidth.map_or(otherwise.per_byte, |rate| 1.0 / rate.0 as f64),
    }
}

fn hardware(arguments: &Arguments, settings: &Settings) -> Hardware {
    let flash_read = figures(settings.ssd_startup, settings.ssd_bandwidth, Figures::FLASH);
    let home = settings.home_striping();
    Hardware {
        servers: Servers {
            disks: settings.hdd_dirs.as_ref().map_or(1, |directories| directories.0.len()),
            flash: settings.flash_dirs().len(),
        },
        beneath: (settings.hdd_dirs.is_none())
            .then_some(Striping { servers: home.servers.min(1024), ..home }),
        disk: figures(settings.hdd_startup, settings.hdd_bandwidth, Figures::DISK),
        flash_read,
        flash_write: figures(
            arguments.ssd_write_startup,
            arguments.ssd_write_bandwidth,
            flash_read,
        ),
        network: arguments.network.map_or(0.0, |rate| 1.0 / rate.0 as f64),
    }
}

fn workload(trace: &Trace, settings: &Settings) -> Workload {
    let mut workload = Workload::new(trace.request_count());
    for traced in &trace.opens {
        let mut open = workload.open(settings, traced.ranks, traced.collective_buffer);
        for call in traced.calls() {
            let requests = call.iter().map(|request| (request.actor.rank(), &request.file));
            open.call(call[0].actor.operation(), requests);
        }
    }
    workload
}

fn notes(trace: &Trace, settings: &Settings) -> Vec<String> {
    let has_flash = settings.ssd_dirs.is_some();
    let guessed = settings.hdd_startup.zip(settings.hdd_bandwidth).is_none()
        || has_flash && settings.ssd_startup.zip(settings.ssd_bandwidth).is_none();
    let own = [
        (guessed, "Some of the servers' speeds are guesses; `slacache calibrate` measures them."),
        (!has_flash, "ssd_dirs is not set, so the plan is for disks alone."),
    ];
    let own = own.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.into());
    trace.notes.iter().cloned().chain(own).collect()
}

/// Predicted seconds.
struct Times {
    planned: f64,
    fixed: f64,
    ordinary: f64,
}

fn summary(plan: &Plan, hardware: &Hardware, times: &Times) -> Vec<String> {
    let speed = |Figures { startup, per_byte }| {
        format!("{:.2} ms and {:.0} MB/s", startup * 1e3, 1e-6 / per_byte)
    };
    let beside = if hardware.beneath.is_some() { ", as one part beside the file" } else { "" };
    let mut lines = vec![
        format!("{} disk(s) at {}{beside}", hardware.disks(), speed(hardware.disk)),
        format!("{} flash server(s) at {}", hardware.servers.flash, speed(hardware.flash_read)),
        String::new(),
        format!(
            "{:>6}{:>12}{:>10}{:>12}{:>13}{:>14}{:>12}{:>9}",
            "region",
            "start",
            "requests",
            "mean size",
            "disk stripe",
            "flash stripe",
            "on flash",
            "seconds"
        ),
    ];
    for (number, region) in (1..).zip(&plan.regions) {
        let Outlook { extent, requests, stripes, seconds, .. } = region;
        let [start, mean, flash] =
            [extent.offset, region.mean_request, region.flash_bytes].map(size);
        let [h, s] = [stripes.disk, stripes.flash].map(show_size);
        lines.push(format!(
            "{number:>6}{start:>12}{requests:>10}{mean:>12}{h:>13}{s:>14}{flash:>12}{seconds:>9.2}"
        ));
    }
    let Times { planned, fixed, ordinary } = times;
    lines.push(String::new());
    lines.push(format!(
        "Predicted: {planned:.2} s, a gain of {:.2}× over fixed {} stripes and {:.2}× over an ordinary file.",
        fixed / planned,
        show_size(USUAL_STRIPE),
        ordinary / planned,
    ));
    lines
}

pub fn run(arguments: &Arguments, settings: &Settings) -> Result<()> {
    if arguments.source.is_at(&arguments.output) {
        return Err(Error::about(&arguments.output, "is the trace; give -o another name"));
    }
    let trace = arguments.source.read()?;
    let settings = completed(settings, &trace);
    let hardware = hardware(arguments, &settings);
    // The directories need not exist on the machine that plans.
    let room = (settings.ssd_capacity.map(|capacity| capacity.0))
        .unwrap_or_else(|| placed::flash_room(&settings).unwrap_or(u64::MAX));
    let goal = match arguments.fixed {
        Some(stripe) => Goal::Fixed(stripe.0),
        None if arguments.single => Goal::Single,
        None => Goal::Regions,
    };
    let planner = Planner::new(workload(&trace, &settings), hardware);
    let plan = (planner.plan(goal, room))
        .map_err(|problem| Error::new(Kind::BadSetting, format!("no such plan: {problem}")))?;
    let times = Times {
        planned: plan.regions.iter().map(|region| region.seconds).sum(),
        fixed: planner.seconds_with(hardware.stripes(USUAL_STRIPE, USUAL_STRIPE)),
        ordinary: planner.seconds_with(hardware.stripes(settings.home_striping().stripe, 0)),
    };

    let (lines, notes) = (summary(&plan, &hardware, &times), notes(&trace, &settings));
    let mut text = String::from("# A slacache plan. Name it in the layout setting.\n#\n");
    text.extend(lines.iter().map(|line| format!("# {line}").trim_end().to_owned() + "\n"));
    std::fs::write(&arguments.output, text + "\n" + &plan.table.to_text())
        .context("write", &arguments.output)?;

    if arguments.json {
        let region = |region: &Outlook| {
            json!({
                "start": region.extent.offset,
                "requests": region.requests,
                "mean_request": region.mean_request,
                "disk_stripe": region.stripes.disk,
                "flash_stripe": region.stripes.flash,
                "flash_bytes": region.flash_bytes,
                "seconds": region.seconds,
            })
        };
        return output::say_json(&json!({
            "version": 1,
            "file": trace.file,
            "regions": plan.regions.iter().map(region).collect::<Vec<_>>(),
            "seconds": times.planned,
            "fixed_64k_seconds": times.fixed,
            "ordinary_seconds": times.ordinary,
            "notes": notes,
        }));
    }
    let (file, requests) = (printable(&trace.file), trace.request_count());
    say(format_args!("{file}: {requests} requests, {} rank(s)", trace.ranks()))?;
    lines.iter().try_for_each(say)?;
    if plan.table.regions().len() < plan.regions.len() {
        let count = plan.table.regions().len();
        say(format_args!(
            "Neighbours with equal stripes are merged, which leaves {count} region(s)."
        ))?;
    }
    notes.iter().try_for_each(|note| say(printable(note)))
}
