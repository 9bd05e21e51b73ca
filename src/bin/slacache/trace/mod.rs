//! Reads a trace, for every command that takes one: the driver's own format, the text that
//! `darshan-dxt-parser` prints, or CSV.
//!
//! The text is streamed, and only the chosen file's events are kept. Whatever comes out has been
//! checked: every byte of every event lies at an offset that a file can have.

pub mod calls;
mod cells;
mod choice;
mod csv;
mod dxt;
mod lines;
mod listing;
mod native;

use std::path::{Path, PathBuf};

use slacache::error::{Error, Result};
use slacache::extent::{Extent, Operation};
use slacache::request::Strided;
use slacache::settings::Settings;
use slacache::stats::{Step, Tier};

use crate::output::printable;
use lines::Lines;

const MOST_RANKS: u64 = 1 << 24;
/// Requests and transfers together, at up to 48 bytes of memory each.
const MOST_EVENTS: usize = 50_000_000;
/// ROMIO's default `cb_buffer_size`.
const COLLECTIVE_BUFFER: u64 = 16 << 20;

/// Which trace a command reads.
#[derive(clap::Args)]
pub struct Source {
    /// A trace directory or file, the output of darshan-dxt-parser, or a CSV file
    trace: PathBuf,
    /// The file to look at, if the trace covers several: its path, or the end of its path
    #[arg(long, value_name = "NAME")]
    file: Option<String>,
    /// Only this open of the file: the name of its trace files, up to the first dot
    #[arg(long, value_name = "ID")]
    open: Option<String>,
    /// Use what there is of a trace that is cut short or lacks ranks
    #[arg(long)]
    partial: bool,
}

/// A rank and its operation, in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Actor(u32);

impl Actor {
    pub fn new(rank: u32, operation: Operation) -> Actor {
        Actor(rank << 1 | u32::from(operation == Operation::Write))
    }

    pub fn rank(self) -> u32 {
        self.0 >> 1
    }

    pub fn operation(self) -> Operation {
        if self.0 & 1 == 0 { Operation::Read } else { Operation::Write }
    }
}

/// What one rank asked for, before aggregation. Never empty.
#[derive(Clone, Debug)]
pub struct Request {
    /// Nanoseconds since the open. The requests of one call have the same.
    pub time: u64,
    pub actor: Actor,
    /// Which collective call this is part of. Zero if it is independent.
    pub call: u32,
    pub file: Strided,
}

/// What reached the storage, after aggregation. Never empty.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub time: u64,
    pub actor: Actor,
    pub tier: Tier,
    pub extent: Extent,
}

/// One open of the file, which starts with an empty cache.
#[derive(Default)]
pub struct Open {
    pub ranks: u32,
    pub collective_buffer: u64,
    /// In order of time; a call's requests are together, in order of rank.
    pub requests: Vec<Request>,
    /// In no order.
    pub transfers: Vec<Transfer>,
    /// What was done with whole segments and their heads, in no order.
    pub segments: Vec<(Step, Extent)>,
}

impl Open {
    /// Each collective call, and each independent request by itself.
    pub fn calls(&self) -> impl DoubleEndedIterator<Item = &[Request]> {
        self.requests.chunk_by(|a, b| {
            a.call != 0 && a.call == b.call && a.actor.operation() == b.actor.operation()
        })
    }
}

/// All that a trace says of one file. It holds at least one request.
pub struct Trace {
    pub file: String,
    /// In the order in which they were made.
    pub opens: Vec<Open>,
    /// Whether times are nanoseconds. Otherwise they only count the requests.
    pub timed: bool,
    /// The last open's settings, if the trace records them.
    pub settings: Option<Settings>,
    /// The most nodes that an open had, or one if the trace does not say.
    pub nodes: usize,
    /// What is missing from the trace, and what was assumed in its place.
    pub notes: Vec<String>,
}

impl Trace {
    pub fn requests(&self) -> impl Iterator<Item = &Request> {
        self.opens.iter().flat_map(|open| &open.requests)
    }

    pub fn transfers(&self) -> impl Iterator<Item = &Transfer> {
        self.opens.iter().flat_map(|open| &open.transfers)
    }

    pub fn request_count(&self) -> usize {
        self.opens.iter().map(|open| open.requests.len()).sum()
    }

    pub fn ranks(&self) -> u32 {
        self.opens.iter().map(|open| open.ranks).fold(1, u32::max)
    }
}

impl Source {
    pub fn read(&self) -> Result<Trace> {
        self.read_any().map_err(|error| Error::new(error.kind, printable(&error.message)))
    }

    /// Whether `path` names the trace itself.
    pub fn is_at(&self, path: &Path) -> bool {
        path.canonicalize().is_ok_and(|path| self.trace.canonicalize().ok() == Some(path))
    }

    fn read_any(&self) -> Result<Trace> {
        if self.trace.is_dir() {
            return native::read_directory(self);
        }
        let lines = Lines::open(&self.trace)?;
        if native::recognises(lines.start()) {
            native::read_file(self, lines)
        } else if self.open.is_some() {
            Err(self.error("--open is for traces that slacache wrote; only they record opens"))
        } else if dxt::recognises(lines.start()) {
            dxt::read(self, lines)
        } else {
            csv::read(self, lines)
        }
    }

    fn error(&self, problem: impl std::fmt::Display) -> Error {
        Error::about(&self.trace, problem)
    }
}

/// Counts the events that are kept.
#[derive(Default)]
struct Room(usize);

impl Room {
    fn take(&mut self, events: usize) -> Result<(), String> {
        self.0 += events;
        if self.0 > MOST_EVENTS {
            return Err(format!(
                "more than {MOST_EVENTS} events, the limit; choose a part with --file or --open"
            ));
        }
        Ok(())
    }
}

fn checked_rank(rank: u64) -> Result<u32, String> {
    if rank >= MOST_RANKS {
        return Err(format!("rank {rank} is above {}, the limit", MOST_RANKS - 1));
    }
    Ok(rank as u32)
}

fn checked_extent(offset: u64, len: u64) -> Result<Extent, String> {
    if offset.saturating_add(len) > Extent::LIMIT {
        return Err(format!("{len} bytes at offset {offset} end beyond the largest file"));
    }
    Ok(Extent::new(offset, len))
}
