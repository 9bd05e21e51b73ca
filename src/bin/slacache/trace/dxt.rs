//! The text that `darshan-dxt-parser` prints. `X_MPIIO` rows are requests, and `X_POSIX` rows
//! are transfers. Comments name the file that the rows under them belong to, and count those.

use slacache::error::Result;
use slacache::request::Strided;

use super::cells::{self, field, integer, quoted};
use super::lines::Lines;
use super::listing::{self, Listing};
use super::{Actor, Request, Source, Trace, Transfer, checked_extent, checked_rank};

pub fn recognises(start: &str) -> bool {
    let marks = ["# darshan log version", "# DXT", "X_POSIX ", "X_MPIIO "];
    start.split(['\n', '\r']).any(|line| marks.iter().any(|mark| line.trim().starts_with(mark)))
}

struct Reader<'a> {
    listing: Listing<'a>,
    /// Rows that the present record has announced, and not yet shown.
    owed: u64,
    /// Old parsers print MPI-IO rows without the column.
    has_offsets: bool,
    incomplete: bool,
}

impl Reader<'_> {
    fn comment(&mut self, text: &str) -> Result<(), String> {
        if let Some(record) = text.strip_prefix("DXT, file_id:") {
            let (_, name) = record.split_once("file_name: ").ok_or("the file_name is missing")?;
            self.listing.turn_to(name)?;
        } else if let Some(counts) = text.strip_prefix("DXT, write_count:") {
            let words = counts.split([' ', ',']);
            let counts = &mut words.filter(|word| !word.is_empty() && *word != "read_count:");
            let writes: u64 = integer(counts, "write_count")?;
            self.owed = writes.saturating_add(integer(counts, "read_count")?);
        } else if text.starts_with("Module") {
            self.has_offsets = text.contains("Offset");
        } else if text.contains("incomplete data") {
            self.incomplete = true;
        }
        Ok(())
    }

    /// Columns after the end time, such as OSTs and threads, are of no use here.
    fn row(&mut self, text: &str) -> Result<(), String> {
        let fields = &mut text.split_ascii_whitespace();
        let module = field(fields, "module")?;
        if module != "X_MPIIO" && module != "X_POSIX" {
            return Err(format!("expected X_MPIIO, X_POSIX or a comment, not {}", quoted(module)));
        }
        if self.listing.is_empty() {
            self.listing.turn_to_unnamed()?;
        }
        self.owed = self.owed.saturating_sub(1);
        let rank = checked_rank(integer(fields, "rank")?)?;
        let actor = Actor::new(rank, cells::operation(field(fields, "operation")?)?);
        integer::<u64>(fields, "segment")?;
        let offset: i64 = if self.has_offsets { integer(fields, "offset")? } else { -1 };
        let len = integer(fields, "length")?;
        let start = cells::time(field(fields, "start time")?, 1e9, false)?;
        let end = cells::time(field(fields, "end time")?, 1e9, false)?;
        let extent = match u64::try_from(offset) {
            Ok(offset) => checked_extent(offset, len)?,
            // Darshan's mark for an offset that it did not record.
            Err(_) if offset == -1 => {
                self.incomplete = true;
                return Ok(());
            }
            Err(_) => return Err(format!("the offset {offset} is negative")),
        };
        if module == "X_MPIIO" {
            self.listing.request(start, actor, extent)
        } else {
            self.listing.transfer(end, actor, extent)
        }
    }
}

pub fn read(source: &Source, mut lines: Lines) -> Result<Trace> {
    let listing = Listing::new(source);
    let mut reader = Reader { listing, owed: 0, has_offsets: true, incomplete: false };
    let mut notes = Vec::new();
    loop {
        let more = lines.advance()?;
        let text = lines.text().trim();
        if reader.owed > 0 && (!more || text.starts_with("# DXT, file_id:")) {
            let cause = format!("a record lacks {} of the rows that it counts", reader.owed);
            lines.cut(&cause, source.partial, &mut notes)?;
            reader.owed = 0;
        }
        let outcome = match text.strip_prefix('#') {
            _ if !more => break,
            _ if text.is_empty() => Ok(()),
            Some(comment) => reader.comment(comment.trim_start()),
            None => reader.row(text),
        };
        match outcome {
            Err(cause) if !lines.is_whole() => lines.cut(&cause, source.partial, &mut notes)?,
            outcome => outcome.map_err(|cause| lines.error(cause))?,
        }
    }
    if reader.incomplete {
        notes.push("Darshan left out some events or their offsets, and those are missing.".into());
    }
    let (file, mut open) = reader.listing.choose()?;
    notes.push(if open.requests.is_empty() {
        let as_request = |&Transfer { time, actor, extent, .. }| Request {
            time,
            actor,
            call: 0,
            file: Strided::contiguous(extent),
        };
        open.requests = open.transfers.iter().map(as_request).collect();
        "The file has no X_MPIIO rows with offsets, so its X_POSIX rows stand in for them.".into()
    } else {
        "DXT records no file views, so each request counts as contiguous.".into()
    });
    Ok(listing::into_trace(file, open, true, notes))
}
