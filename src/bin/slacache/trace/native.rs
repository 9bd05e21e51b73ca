//! The driver's own format: one text file for each rank and open. `docs/traces.md` defines it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use slacache::error::{Context, Result};
use slacache::extent::{Extent, Operation};
use slacache::pattern::trace::{Header, VERSION};
use slacache::request::{Strided, Tiling};
use slacache::settings::{Settings, Sources};
use slacache::stats::{Step, Tier};

use super::cells::{self, field, integer, quoted};
use super::choice::listed;
use super::lines::Lines;
use super::{Actor, Open, Request, Room, Source, Trace, Transfer};
use super::{calls, checked_extent, checked_rank};

const MAGIC: &str = "slacache-trace";

pub fn recognises(start: &str) -> bool {
    start.starts_with(MAGIC)
}

fn settings_of(header: &Header) -> Result<Settings> {
    // Any other name is a later version's, or would have a config file opened.
    let known = header.settings.iter().filter(|(name, _)| Settings::NAMES.contains(&name.as_str()));
    let hints = known.map(|(name, value)| (format!("slacache_{name}"), value.into())).collect();
    Sources { hints, variables: Vec::new() }.resolve().map(|(settings, _)| settings)
}

fn read_header(lines: &mut Lines) -> Result<Header> {
    lines.advance()?;
    let version = lines.text().strip_prefix(MAGIC).and_then(|rest| rest.trim().parse::<u64>().ok());
    match version {
        Some(version) if version == u64::from(VERSION) => {}
        Some(version) => {
            return Err(lines.error(format!(
                "the trace is in format version {version}, and this slacache reads version \
                 {VERSION}; use the slacache that wrote it"
            )));
        }
        None => return Err(lines.error(format!("expected \"{MAGIC} {VERSION}\""))),
    }
    if !lines.advance()? || !lines.is_whole() {
        return Err(lines.error("the trace is cut short: its header is incomplete"));
    }
    let header: Header = serde_json::from_str(lines.text())
        .map_err(|cause| lines.error(format!("bad header: {cause}")))?;
    if header.rank >= header.ranks || header.node >= header.ranks {
        let Header { rank, node, ranks, .. } = header;
        return Err(lines.error(format!("{ranks} ranks have no rank {rank} on node {node}")));
    }
    checked_rank(header.ranks as u64 - 1).map_err(|cause| lines.error(cause))?;
    settings_of(&header).map_err(|cause| lines.error(cause))?;
    Ok(header)
}

/// A tiling, and the displacements between which its first tile lies.
struct View {
    tiling: Arc<Tiling>,
    period: i128,
    start: i128,
    end: i128,
}

impl View {
    fn parse<'a>(fields: &mut impl Iterator<Item = &'a str>) -> Result<View, String> {
        let period = integer(fields, "period")?;
        let row = |text: &str| {
            let parts = &mut text.splitn(4, ',');
            let (offset, len) = (integer(parts, "row's offset")?, integer(parts, "row's length")?);
            Ok((offset, len, integer(parts, "row's stride")?, integer(parts, "row's count")?))
        };
        let rows = fields.map(row).collect::<Result<Vec<_>, String>>()?;
        let tiling = Tiling::from_rows(&rows, period)
            .filter(|tiling| tiling.size() > 0)
            .ok_or("the tiling is empty, has an empty row, or is larger than any file")?;
        let (mut start, mut end) = (i64::MAX, i64::MIN);
        for (offset, len, stride, count) in rows {
            let last = offset + stride * (count as i64 - 1);
            (start, end) = (start.min(offset).min(last), end.max(offset.max(last) + len as i64));
        }
        let [period, start, end] = [period, start, end].map(i128::from);
        Ok(View { tiling: Arc::new(tiling), period, start, end })
    }

    /// `data` counts data bytes of the tiling, and is not empty.
    fn stretch(&self, origin: u64, data: Extent) -> Result<Strided, String> {
        let fits = |position: u64| {
            let tile = i128::from(origin) + i128::from(position / self.tiling.size()) * self.period;
            tile + self.start >= 0 && tile + self.end <= Extent::LIMIT.into()
        };
        if !(fits(data.offset) && fits(data.end() - 1)) {
            return Err("the request lies outside the offsets that a file can have".into());
        }
        Ok(Strided::tiled(&self.tiling, origin, data.offset, data.len))
    }
}

/// Reads the events of one rank into its open.
struct Body<'a> {
    rank: u32,
    views: Vec<View>,
    open: &'a mut Open,
    room: &'a mut Room,
    /// From the `end` line.
    dropped: Option<u64>,
}

impl Body<'_> {
    fn when_and_who<'a>(
        &self,
        fields: &mut impl Iterator<Item = &'a str>,
    ) -> Result<(u64, Actor), String> {
        let time = integer(fields, "time")?;
        let operation: Operation = cells::operation(field(fields, "operation")?)?;
        Ok((time, Actor::new(self.rank, operation)))
    }

    fn request<'a>(&mut self, fields: &mut impl Iterator<Item = &'a str>) -> Result<(), String> {
        let (time, actor) = self.when_and_who(fields)?;
        let (call, origin) = (integer(fields, "call")?, integer(fields, "origin")?);
        let (len, number) = (integer(fields, "length")?, integer::<usize>(fields, "tiling")?);
        let skip = integer(fields, "skip")?;
        let file = match number.checked_sub(1).map(|index| self.views.get(index)) {
            _ if len == 0 => return Ok(()),
            None => Strided::contiguous(checked_extent(origin, len)?),
            Some(Some(view)) => view.stretch(origin, checked_extent(skip, len)?)?,
            Some(None) => return Err(format!("no earlier line defines tiling {number}")),
        };
        self.open.requests.push(Request { time, actor, call, file });
        self.room.take(1)
    }

    fn transfer<'a>(&mut self, fields: &mut impl Iterator<Item = &'a str>) -> Result<(), String> {
        let (time, actor) = self.when_and_who(fields)?;
        let name = field(fields, "tier")?;
        let tier = [Tier::Home, Tier::Flash].into_iter().find(|tier| tier.name() == name);
        let tier = tier.ok_or_else(|| format!("the tier {} is not home or flash", quoted(name)))?;
        let extent = checked_extent(integer(fields, "offset")?, integer(fields, "length")?)?;
        if !extent.is_empty() {
            self.open.transfers.push(Transfer { time, actor, tier, extent });
        }
        self.room.take(1)
    }

    fn segment<'a>(&mut self, fields: &mut impl Iterator<Item = &'a str>) -> Result<(), String> {
        let (_, name): (u64, _) = (integer(fields, "time")?, field(fields, "step")?);
        let step = Step::ALL.into_iter().find(|step| step.name() == name);
        let step =
            step.ok_or_else(|| format!("the step {} is not load, lift or drop", quoted(name)))?;
        let extent = checked_extent(integer(fields, "offset")?, integer(fields, "length")?)?;
        self.open.segments.push((step, extent));
        self.room.take(1)
    }

    fn line(&mut self, text: &str) -> Result<(), String> {
        let fields = &mut text.split_ascii_whitespace();
        match fields.next() {
            None => {}
            Some(_) if self.dropped.is_some() => return Err("a line after the end line".into()),
            Some("R") => self.request(fields)?,
            Some("A") => self.transfer(fields)?,
            Some("S") => self.segment(fields)?,
            Some("T") => {
                let next = self.views.len() + 1;
                if integer::<usize>(fields, "tiling")? != next {
                    return Err(format!("expected tiling {next}: they are numbered in order"));
                }
                self.room.take(3 + text.matches(',').count() / 3)?;
                self.views.push(View::parse(fields)?);
            }
            Some("end") => self.dropped = Some(integer(fields, "count of dropped events")?),
            Some(other) => {
                return Err(format!("expected T, R, A, S or end, not {}", quoted(other)));
            }
        }
        fields
            .next()
            .map_or(Ok(()), |extra| Err(format!("{} is one field too many", quoted(extra))))
    }
}

/// Gathers the ranks' files into a trace.
struct Gathering<'a> {
    source: &'a Source,
    /// By when they were made.
    opens: BTreeMap<(u64, String), (Header, Open)>,
    room: Room,
    nodes: usize,
    dropped: u64,
    notes: Vec<String>,
}

impl Gathering<'_> {
    fn new(source: &Source, notes: Vec<String>) -> Gathering<'_> {
        let (opens, room) = Default::default();
        Gathering { source, opens, room, nodes: 1, dropped: 0, notes }
    }

    fn add(&mut self, header: Header, mut lines: Lines) -> Result<()> {
        self.nodes = self.nodes.max(header.node + 1);
        let (rank, key) = (header.rank as u32, (header.started, header.open.clone()));
        let (header, open) = self.opens.entry(key).or_insert((header, Open::default()));
        open.ranks += 1;
        open.collective_buffer = header.collective_buffer;
        let mut body = Body { rank, views: Vec::new(), open, room: &mut self.room, dropped: None };
        // A line without its break may have lost digits.
        while lines.advance()? && (lines.is_whole() || lines.text().starts_with("end ")) {
            body.line(lines.text()).map_err(|cause| lines.error(cause))?;
        }
        self.dropped = self.dropped.saturating_add(body.dropped.unwrap_or(0));
        if body.dropped.is_none() {
            let cause = "it has no end line, which the job writes when it closes the file";
            lines.cut(cause, self.source.partial, &mut self.notes)?;
        }
        Ok(())
    }

    fn finish(self) -> Result<Trace> {
        let Gathering { source, opens, nodes, dropped, mut notes, .. } = self;
        let (headers, mut opens): (Vec<Header>, Vec<Open>) =
            opens.into_values().filter(|(_, open)| !open.requests.is_empty()).unzip();
        let last = headers.last().ok_or_else(|| source.error("the trace holds no requests"))?;
        opens.iter_mut().for_each(|open| calls::order(&mut open.requests));
        if dropped > 0 {
            notes.push(format!("The job dropped {dropped} events that it was too busy to trace."));
        }
        let (file, settings) = (last.file.clone(), Some(settings_of(last)?));
        Ok(Trace { file, opens, timed: true, settings, nodes, notes })
    }
}

pub fn read_file(source: &Source, mut lines: Lines) -> Result<Trace> {
    let header = read_header(&mut lines)?;
    source.choose([header.file.as_str()].into_iter())?;
    if source.open.as_ref().is_some_and(|id| *id != header.open) {
        return Err(source.error(format!("--open does not match its open, {}", header.open)));
    }
    let alone = format!(
        "This is rank {} alone, of {}. Give its directory to see them all.",
        header.rank, header.ranks
    );
    let mut gathering = Gathering::new(source, Vec::from_iter((header.ranks > 1).then_some(alone)));
    gathering.add(header, lines)?;
    gathering.finish()
}

/// The trace files of the wanted opens, with their headers.
fn survey(source: &Source, notes: &mut Vec<String>) -> Result<Vec<(PathBuf, Header)>> {
    let directory = &source.trace;
    let mut paths = Vec::new();
    for entry in directory.read_dir().context("list", directory)? {
        paths.push(entry.context("list", directory)?.path());
    }
    paths.retain(|path| path.extension().is_some_and(|end| end == "trace") && path.is_file());
    paths.sort();
    if paths.is_empty() {
        return Err(source.error("the directory holds no .trace files"));
    }
    let (mut found, mut empty) = (Vec::new(), 0);
    for path in paths {
        let mut lines = Lines::open(&path)?;
        if lines.start().is_empty() {
            empty += 1;
        } else {
            found.push((path, read_header(&mut lines)?));
        }
    }
    if empty > 0 {
        notes.push(format!("Left out {empty} empty trace file(s) of running or killed jobs."));
    }
    if let Some(id) = &source.open {
        let ids: BTreeSet<&str> = found.iter().map(|(_, header)| header.open.as_str()).collect();
        if !ids.contains(id.as_str()) {
            let ids = listed(&Vec::from_iter(ids));
            return Err(source.error(format!("--open matches none of its opens: {ids}")));
        }
        found.retain(|(_, header)| header.open == *id);
    }
    let file = source.choose(found.iter().map(|(_, header)| header.file.as_str()))?.to_owned();
    found.retain(|(_, header)| header.file == file);
    Ok(found)
}

pub fn read_directory(source: &Source) -> Result<Trace> {
    let mut notes = Vec::new();
    let mut found = survey(source, &mut notes)?;
    found.sort_by(|(_, a), (_, b)| (&a.open, a.rank).cmp(&(&b.open, b.rank)));
    for files in found.chunk_by(|(_, a), (_, b)| a.open == b.open) {
        let Header { open, ranks, .. } = &files[0].1;
        if let Some(pair) = files.windows(2).find(|pair| pair[0].1.rank == pair[1].1.rank) {
            let [one, other] = [&pair[0].0, &pair[1].0].map(|path| path.display());
            return Err(source.error(format!("{one} and {other} trace the same rank; keep one")));
        }
        let present = files.iter().enumerate().take_while(|(at, file)| file.1.rank == *at).count();
        if present < *ranks {
            let problem = format!("open {open} had {ranks} ranks, and rank {present} has no trace");
            if !source.partial {
                return Err(source.error(format!("{problem}; --partial uses what there is")));
            }
            notes.push(source.error(problem).message);
        }
    }
    let mut gathering = Gathering::new(source, notes);
    for (path, _) in found {
        // Opened again, as a job may have more ranks than a process may have open files.
        let mut lines = Lines::open(&path)?;
        gathering.add(read_header(&mut lines)?, lines)?;
    }
    gathering.finish()
}
