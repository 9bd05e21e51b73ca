//! The parts of the testbed by name, what each counts, and how each can fail.

use std::{fmt, iter::Sum, str::FromStr};

use serde::Serialize;

use crate::figures::parse_size;

/// One directory of the mount. Its name there is its `Display` form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Area {
    Pfs,
    Hdd(usize),
    Ssd(usize),
}

impl fmt::Display for Area {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Pfs => write!(f, "pfs"),
            Self::Hdd(index) => write!(f, "hdd{index}"),
            Self::Ssd(index) => write!(f, "ssd{index}"),
        }
    }
}

/// A choice of directories, to count or to break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// `disks`: `pfs/` and every `hddN/`.
    Disks,
    /// `flash`: every `ssdN/`.
    Flash,
    /// `pfs` alone.
    Pfs,
    /// `hddN` alone, without the stripes of `pfs/` on the same disk.
    Hdd(usize),
    /// `ssdN` alone.
    Ssd(usize),
}

impl Tier {
    pub(crate) fn contains(self, area: Area) -> bool {
        match (self, area) {
            (Self::Disks, Area::Pfs | Area::Hdd(_))
            | (Self::Flash, Area::Ssd(_))
            | (Self::Pfs, Area::Pfs) => true,
            (Self::Hdd(a), Area::Hdd(b)) | (Self::Ssd(a), Area::Ssd(b)) => a == b,
            _ => false,
        }
    }
}

impl FromStr for Tier {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let index = |prefix| name.strip_prefix(prefix)?.parse().ok();
        match name {
            "disks" => Ok(Self::Disks),
            "flash" => Ok(Self::Flash),
            "pfs" => Ok(Self::Pfs),
            _ => (index("hdd").map(Self::Hdd))
                .or(index("ssd").map(Self::Ssd))
                .ok_or_else(|| format!("{name:?}: expected disks, flash, pfs, hddN or ssdN")),
        }
    }
}

/// What a tier has done since the mount or the last reset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counters {
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// Read calls, however many devices each involved.
    pub reads: u64,
    /// Write calls, likewise.
    pub writes: u64,
    /// Times that a device paid its whole positioning time.
    pub seeks: u64,
}

impl Sum for Counters {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            bytes_read: a.bytes_read + b.bytes_read,
            bytes_written: a.bytes_written + b.bytes_written,
            reads: a.reads + b.reads,
            writes: a.writes + b.writes,
            seeks: a.seeks + b.seeks,
        })
    }
}

/// A way for a directory to fail. Files that are already open are affected too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// `eio`: opening, listing, reading, syncing and every change fail with `EIO`.
    Io,
    /// `readonly`: every change fails with `EROFS`.
    ReadOnly,
    /// `full` or `full:SIZE`: each directory takes `after` more bytes. From then on, writing
    /// (even over old bytes) and creating fail with `ENOSPC`; removing works but makes no room.
    Full { after: u64 },
}

impl FromStr for Fault {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.strip_prefix("full:")) {
            ("eio", _) => Ok(Self::Io),
            ("readonly", _) => Ok(Self::ReadOnly),
            ("full", _) => Ok(Self::Full { after: 0 }),
            (_, Some(size)) => parse_size(size).map(|after| Self::Full { after }),
            _ => Err(format!("{text:?}: expected eio, readonly, full, full:SIZE or none")),
        }
    }
}
