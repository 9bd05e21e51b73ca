//! What DXT and CSV have in common: a flat list of contiguous events, perhaps of many files.

use hashbrown::HashMap;
use slacache::error::Result;
use slacache::extent::Extent;
use slacache::request::Strided;
use slacache::stats::Tier;

use super::{Actor, Open, Request, Room, Source, Trace, Transfer, calls};

/// What a file's entry costs, in events.
const ENTRY: usize = 8;

pub struct Listing<'a> {
    source: &'a Source,
    /// Each file's place in `opens`, if it may be wanted.
    files: HashMap<String, Option<usize>>,
    opens: Vec<Open>,
    present: Option<usize>,
    room: Room,
}

impl Listing<'_> {
    pub fn new(source: &Source) -> Listing<'_> {
        let (files, opens, present, room) = Default::default();
        Listing { source, files, opens, present, room }
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// The events that follow are `file`'s.
    pub fn turn_to(&mut self, file: &str) -> Result<(), String> {
        if let Some(&place) = self.files.get(file) {
            self.present = place;
            return Ok(());
        }
        self.present = self.source.may_want(file).then_some(self.opens.len());
        self.opens.extend(self.present.map(|_| Open::default()));
        self.files.insert(file.into(), self.present);
        self.room.take(ENTRY)
    }

    /// For events whose file the trace does not name.
    pub fn turn_to_unnamed(&mut self) -> Result<(), String> {
        self.turn_to(&self.source.trace.display().to_string())
    }

    pub fn request(&mut self, time: u64, actor: Actor, extent: Extent) -> Result<(), String> {
        let Some(place) = self.present.filter(|_| !extent.is_empty()) else { return Ok(()) };
        let file = Strided::contiguous(extent);
        self.opens[place].requests.push(Request { time, actor, call: 0, file });
        self.room.take(1)
    }

    pub fn transfer(&mut self, time: u64, actor: Actor, extent: Extent) -> Result<(), String> {
        let Some(place) = self.present.filter(|_| !extent.is_empty()) else { return Ok(()) };
        self.opens[place].transfers.push(Transfer { time, actor, tier: Tier::Home, extent });
        self.room.take(1)
    }

    /// The chosen file's name and events.
    pub fn choose(mut self) -> Result<(String, Open)> {
        let file = self.source.choose(self.files.keys().map(String::as_str))?;
        let open = self.files[file].map(|place| self.opens.swap_remove(place));
        match open.filter(|open| !open.requests.is_empty() || !open.transfers.is_empty()) {
            Some(open) => Ok((file.into(), open)),
            None => Err(self.source.error("the trace holds no requests")),
        }
    }
}

pub fn into_trace(file: String, mut open: Open, timed: bool, mut notes: Vec<String>) -> Trace {
    calls::complete(&mut open, timed);
    notes.push(calls::INFERRED.into());
    Trace { file, opens: vec![open], timed, settings: None, nodes: 1, notes }
}
