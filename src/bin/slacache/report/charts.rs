//! The plots, as SVG. No text from a trace enters them: only numbers and our own labels.

use std::error::Error;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;
use slacache::settings::Policy;
use slacache::units::{approximate_size, show_size};

use super::facts::Sizes;
use super::raster::Scale;
use crate::simulate::study::Point;

pub type Drawn<T> = Result<T, Box<dyn Error>>;

/// Okabe and Ito's colours, which stay apart for colour-blind readers, with grey for black.
pub const PALETTE: [RGBColor; 8] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0xf0, 0xe4, 0x42),
    RGBColor(0x55, 0x55, 0x55),
];
const INK: RGBColor = RGBColor(0x56, 0x61, 0x70);
const GRID: RGBColor = RGBColor(0xe6, 0xe9, 0xee);
const WIDE: (u32, u32) = (1080, 220);
const HALF: (u32, u32) = (520, 250);

pub struct Chart {
    pub size: (u32, u32),
    pub svg: String,
    /// The part that the axes enclose, in pixels: across, and down.
    pub inside: (Range<i32>, Range<i32>),
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn chart(
    size: (u32, u32),
    draw: impl FnOnce(&Area<'_>) -> Drawn<(Range<i32>, Range<i32>)>,
) -> Drawn<Chart> {
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    let inside = draw(&area)?;
    area.present()?;
    drop(area);
    Ok(Chart { size, svg, inside })
}

/// Draws the axes of a plot over `x` and `y`, with `ticks` labels on the first.
fn axes<'a, 'b>(
    area: &'a Area<'b>,
    (x, y): (Range<f64>, Range<f64>),
    (x_title, y_title): (&str, &str),
    ticks: usize,
    x_label: &dyn Fn(&f64) -> String,
    y_label: &dyn Fn(&f64) -> String,
) -> Drawn<ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>> {
    let mut plot = ChartBuilder::on(area)
        .margin_top(8)
        .margin_right(16)
        .x_label_area_size(40)
        .y_label_area_size(60)
        .build_cartesian_2d(x, y)?;
    plot.configure_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .axis_style(INK.mix(0.5))
        .label_style(("sans-serif", 14).into_font().color(&INK))
        .x_labels(ticks)
        .y_labels(6)
        .x_label_formatter(x_label)
        .y_label_formatter(y_label)
        .x_desc(x_title)
        .y_desc(y_title)
        .draw()?;
    Ok(plot)
}

type Axis = plotters::coord::types::RangedCoordf64;

fn number(value: &f64) -> String {
    format!("{value:.3}").trim_end_matches('0').trim_end_matches('.').into()
}

fn share(value: &f64) -> String {
    format!("{value:.0}%")
}

/// Labels an axis of powers of two.
fn power(exponent: &f64) -> String {
    let is_size = exponent.fract() == 0.0 && (0.0..64.0).contains(exponent);
    if is_size { show_size(1 << *exponent as u32) } else { String::new() }
}

/// The axes for offset against time. The page lays the marks over them.
pub fn timeline(scale: &Scale, timed: bool) -> Drawn<Chart> {
    let units = [(1e9, "time (s)"), (1e6, "time (ms)"), (1e3, "time (µs)")];
    let unit = units.into_iter().find(|(nanos, _)| scale.duration >= *nanos);
    let (tick, x_title) = if timed { unit.unwrap_or((1.0, "time (ns)")) } else { (1.0, "request") };
    let power = (scale.offsets.len.ilog2() as usize / 10).min(5);
    let name = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB"][power];
    // A narrow range far into the file is counted from its start, or its labels would not fit.
    let far = scale.offsets.offset / 100 > scale.offsets.len;
    let (start, y_title) = match far {
        true => (0, format!("{name} from {}", approximate_size(scale.offsets.offset))),
        false => (scale.offsets.offset, format!("offset ({name})")),
    };
    let scaled = |bytes: u64| bytes as f64 / (1u64 << (10 * power)) as f64;
    let ranges = (0.0..scale.duration / tick, scaled(start)..scaled(start + scale.offsets.len));
    chart(WIDE, |area| {
        let plot = axes(area, ranges, (x_title, &y_title), 12, &number, &number)?;
        Ok(plot.plotting_area().get_pixel_range())
    })
}

/// Each of `series` as bars, in the palette's order, as shares of its own count.
pub fn sizes(series: &[&Sizes]) -> Drawn<Chart> {
    let used = || (0..64).filter(|&class| series.iter().any(|sizes| sizes.0[class] > 0));
    let (low, high) = (used().next().unwrap_or(0) as f64, used().next_back().unwrap_or(0) as f64);
    let ranges = (low..high + 1.0, 0.0..100.0);
    chart(HALF, |area| {
        let titles = ("size in bytes", "share by count");
        let mut plot = axes(area, ranges, titles, 14, &power, &share)?;
        let width = 0.84 / series.len() as f64;
        for (index, sizes) in series.iter().enumerate() {
            let bar = |class: usize| {
                let left = class as f64 + 0.08 + index as f64 * width;
                let height = 100.0 * sizes.0[class] as f64 / sizes.total() as f64;
                Rectangle::new([(left, 0.0), (left + width, height)], PALETTE[index].filled())
            };
            plot.draw_series(used().filter(|&class| sizes.0[class] > 0).map(bar))?;
        }
        Ok(plot.plotting_area().get_pixel_range())
    })
}

/// A solid and a dashed line for each policy, and an upright one at the `present` memory.
pub fn hit_rates(points: &[Point], present: u64) -> Drawn<Chart> {
    let points = || points.iter().filter(|point| point.memory > 0);
    let x = |memory: u64| (memory as f64).log2();
    let (low, high) = points().fold((64.0, 0.0), |(low, high): (f64, f64), point| {
        (low.min(x(point.memory)), high.max(x(point.memory)))
    });
    chart(HALF, |area| {
        let ranges = (low - 0.25..high + 0.25, 0.0..100.0);
        let mut plot =
            axes(area, ranges, ("memory for each rank", "hit rate"), 12, &power, &share)?;
        if present > 0 {
            let upright = [(x(present), 0.0), (x(present), 100.0)];
            plot.draw_series(LineSeries::new(upright, INK.mix(0.25).stroke_width(6)))?;
        }
        for (&policy, colour) in Policy::ALL.iter().zip(PALETTE) {
            let curve = |rate: fn(&Point) -> f64| -> Vec<_> {
                let own = points().filter(|point| point.policy == policy);
                own.map(|point| (x(point.memory), 100.0 * rate(point))).collect()
            };
            let oblivious = curve(|point| point.oblivious);
            plot.draw_series(DashedLineSeries::new(oblivious, 5, 4, colour.stroke_width(1)))?;
            let aware =
                LineSeries::new(curve(|point| point.aware), colour.filled().stroke_width(2));
            plot.draw_series(aware.point_size(2))?;
        }
        Ok(plot.plotting_area().get_pixel_range())
    })
}
