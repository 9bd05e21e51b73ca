//! Offset against time, on a fixed grid: ten million events take no more room than ten thousand.

use std::fmt::Write;

use slacache::extent::{Extent, Operation};

use crate::trace::{Actor, Open, Trace};

pub const COLUMNS: usize = 125;
pub const ROWS: usize = 72;
/// Ranks share colours, in bands of neighbours, where there are more than this.
pub const MOST_BANDS: u32 = 8;

/// What the plots before and after aggregation have in common.
pub struct Scale {
    /// Each open's first event: its own time, and its place on the axis, where the opens follow
    /// each other with no pause.
    begins: Vec<(u64, f64)>,
    pub duration: f64,
    pub offsets: Extent,
    pub ranks_per_band: u32,
}

/// The bands that read in a cell, and those that only wrote there.
#[derive(Clone, Copy, Default, PartialEq)]
struct Cell {
    read: u8,
    written: u8,
}

/// All of one band's reads, or its writes.
pub struct Marks {
    pub band: usize,
    pub writes: bool,
    /// SVG path data, in cells, with row zero at the bottom.
    pub path: String,
}

type Event = (u64, Actor, Extent);

pub fn requests(open: &Open) -> impl Iterator<Item = Event> {
    open.requests.iter().map(|request| (request.time, request.actor, request.file.reach()))
}

pub fn transfers(open: &Open) -> impl Iterator<Item = Event> {
    open.transfers.iter().map(|transfer| (transfer.time, transfer.actor, transfer.extent))
}

impl Scale {
    pub fn of(trace: &Trace) -> Scale {
        let (mut begins, mut duration, mut ranks) = (Vec::new(), 0.0, 1);
        let (mut start, mut end) = (Extent::LIMIT, 0);
        for open in &trace.opens {
            let (mut first, mut last) = (u64::MAX, 0);
            for (time, actor, extent) in requests(open).chain(transfers(open)) {
                (first, last) = (time.min(first), time.max(last));
                ranks = ranks.max(actor.rank() + 1);
                (start, end) = (start.min(extent.offset), end.max(extent.end()));
            }
            begins.push((first, duration));
            duration += last.saturating_sub(first).max(1) as f64;
        }
        let offsets = Extent::between(start, end.max(start + 1));
        Scale { begins, duration, offsets, ranks_per_band: ranks.div_ceil(MOST_BANDS) }
    }

    pub fn band_of(&self, rank: u32) -> u32 {
        rank / self.ranks_per_band
    }

    pub fn marks<'a, Events: Iterator<Item = Event>>(
        &self,
        trace: &'a Trace,
        events: impl Fn(&'a Open) -> Events,
    ) -> Vec<Marks> {
        let place = |share: f64, cells: usize| ((share * cells as f64) as usize).min(cells - 1);
        let row = |offset: u64| {
            place((offset - self.offsets.offset) as f64 / self.offsets.len as f64, ROWS)
        };
        let mut grid = vec![[Cell::default(); ROWS]; COLUMNS];
        for (open, &(first, begin)) in trace.opens.iter().zip(&self.begins) {
            for (time, actor, extent) in events(open) {
                let time = begin + (time - first) as f64;
                let column = &mut grid[place(time / self.duration, COLUMNS)];
                let band = 1 << self.band_of(actor.rank());
                let last = extent.offset + extent.len.saturating_sub(1);
                for cell in &mut column[row(extent.offset)..=row(last)] {
                    cell.read |= if actor.operation() == Operation::Read { band } else { 0 };
                    cell.written = (cell.written | band) & !cell.read;
                }
            }
        }
        outline(&grid)
    }
}

/// Bands that meet in a cell stand side by side in it, so that none hides another.
fn outline(grid: &[[Cell; ROWS]]) -> Vec<Marks> {
    let blank = |index| Marks { band: index / 2, writes: index % 2 == 1, path: String::new() };
    let mut marks: Vec<Marks> = (0..2 * MOST_BANDS as usize).map(blank).collect();
    for (column, cells) in grid.iter().enumerate() {
        let mut row = 0;
        for run in cells.chunk_by(|a, b| a == b) {
            let (present, height) = (run[0].read | run[0].written, run.len());
            let width = 1.0 / f64::from(present.count_ones());
            let bands = (0..MOST_BANDS as usize).filter(|band| present >> band & 1 == 1);
            for (lane, band) in bands.enumerate() {
                let left = column as f64 + lane as f64 * width;
                let path = &mut marks[2 * band + usize::from(run[0].written >> band & 1)].path;
                write!(path, "M{left:.2} {row}v{height}h{width:.2}V{row}z")
                    .expect("a string grows");
            }
            row += height;
        }
    }
    marks.retain(|marks| !marks.path.is_empty());
    marks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_that_meet_in_a_cell_share_its_width() {
        let mut column = [Cell::default(); ROWS];
        column[2..5].fill(Cell { read: 0b001, written: 0b100 });
        let marks = outline(&[column]);
        let found: Vec<_> = marks.iter().map(|of| (of.band, of.writes, &of.path[..])).collect();
        assert_eq!(found, [(0, false, "M0.00 2v3h0.50V2z"), (2, true, "M0.50 2v3h0.50V2z")]);
    }
}
