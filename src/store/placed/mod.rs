//! Placed files: striped over disks and flash by region, as HARL does it.
//!
//! The home path holds only a [`Description`], and the bytes lie in one *part* on each server.
//! The size is stored nowhere: it follows from the parts' lengths, so writers share nothing but
//! the parts themselves. A placed file makes no use of the SSD tier's cache.

mod create;
mod crew;
mod export;
mod format;
mod found;
mod inventory;
mod part;
mod table;

pub use create::{check_plan, create, flash_room};
pub use export::{Export, Exported};
pub use format::Description;
pub use found::{Doomed, Found};
pub use inventory::{Holding, held_in, holdings};
pub use table::{Region, Round, Servers, StripeTable, Stripes};

use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::home::OnStored;
use crate::error::Result;
use crate::extent::{Extent, Striping};
use crate::span::{Piece, total_bytes};
use crew::Crew;
use part::Part;

/// A placed file's open parts.
pub struct Placed {
    table: StripeTable,
    parts: Vec<Part>,
    crew: Crew,
}

/// What a read found.
pub struct Moved {
    /// The file reaches at least this far, and only zeros were read beyond.
    pub end: u64,
    /// The bytes of the request that belong on flash.
    pub on_flash: u64,
}

impl Placed {
    /// For a rank that trusts another to have checked the parts with [`Found::open`].
    pub fn join(description: &Description, write: bool, owner: u32) -> Result<Placed> {
        let parts = description.parts().map(|path| Part::open(path, write, owner));
        Ok(Placed {
            table: description.table.clone(),
            parts: parts.collect::<Result<_>>()?,
            crew: Crew::new(),
        })
    }

    pub fn table(&self) -> &StripeTable {
        &self.table
    }

    /// The even striping that comes nearest, by which requests are sized.
    pub fn striping(&self) -> Striping {
        let longest = self.table.grains().iter().map(|grain| grain.unit).fold(0, u64::max);
        let servers = self.parts.len() as u64;
        Striping { servers, stripe: longest.min(16 << 20).div_ceil(servers) }
    }

    /// A part on the slower tier.
    pub fn on_disk(&self) -> &File {
        &self.parts[0].file
    }

    /// Hands each part its share of `pieces`, and where each of those starts in the file: one part
    /// after the other only if `in_turn`.
    fn scatter(
        &self,
        pieces: &[Piece<'_>],
        in_turn: bool,
        transfer: impl Fn(usize, &[Piece<'_>], &[u64]) -> Result<()> + Sync,
    ) -> Result<u64> {
        let mut lanes: Vec<_> =
            (0..self.parts.len()).map(|part| (part, Vec::new(), Vec::new())).collect();
        for piece in pieces {
            let mut offset = piece.offset;
            while offset < piece.end() {
                let (part, stretch) = self.table.locate(offset);
                let extent = Extent::new(offset, stretch.len.min(piece.end() - offset));
                lanes[part].1.push(Part::holding(stretch.offset, piece.part(extent)));
                lanes[part].2.push(offset);
                offset = extent.end();
            }
        }
        let on_flash = lanes[self.table.servers().disks..].iter();
        let on_flash = on_flash.map(|(_, share, _)| total_bytes(share)).sum();
        lanes.retain(|(_, share, _)| !share.is_empty());
        let serve = |(part, share, offsets): &(usize, Vec<Piece<'_>>, Vec<u64>)| {
            transfer(*part, share, offsets)
        };
        if in_turn { lanes.iter().try_for_each(serve) } else { self.crew.each(&lanes, serve) }?;
        Ok(on_flash)
    }

    /// Fills `pieces`, with zeros where nothing was written.
    pub fn read(&self, pieces: &[Piece<'_>], in_turn: bool) -> Result<Moved> {
        let end = AtomicU64::new(0);
        let on_flash = self.scatter(pieces, in_turn, |part, share, _| {
            end.fetch_max(self.table.size_given(part, self.parts[part].read(share)?), SeqCst);
            Ok(())
        })?;
        Ok(Moved { end: end.into_inner(), on_flash })
    }

    /// Each part gets its share of `pieces` in the order given. Returns the bytes for flash.
    pub(super) fn write(
        &self,
        pieces: &[Piece<'_>],
        in_turn: bool,
        stored: OnStored<'_>,
    ) -> Result<u64> {
        self.scatter(pieces, in_turn, |part, share, offsets| {
            let (mut done, outcome) = self.parts[part].write(share);
            for (piece, &offset) in share.iter().zip(offsets) {
                stored(Extent::new(offset, done.min(piece.bytes())));
                done = done.saturating_sub(piece.bytes());
            }
            outcome
        })
    }

    pub fn size(&self) -> Result<u64> {
        self.parts.iter().enumerate().try_fold(0, |size, (index, part)| {
            Ok(self.table.size_given(index, part.len()?).max(size))
        })
    }

    /// Hands each part the length that it has in a file of `size` bytes.
    fn fit(&self, size: u64, change: fn(&Part, u64) -> Result<()>) -> Result<()> {
        let parts: Vec<_> = self.parts.iter().enumerate().collect();
        self.crew.each(&parts, |&(index, part)| change(part, self.table.part_len(index, size)))
    }

    pub fn resize(&self, size: u64) -> Result<()> {
        self.fit(size, Part::resize)
    }

    pub fn preallocate(&self, size: u64) -> Result<()> {
        self.fit(size, Part::preallocate)
    }

    pub fn sync(&self) -> Result<()> {
        self.crew.each(&self.parts, Part::sync)
    }

    pub fn flush(&self) -> Result<()> {
        let unsynced: Vec<_> = self.parts.iter().filter(|part| part.is_unsynced()).collect();
        self.crew.each(&unsynced, |part| part.flush())
    }
}
