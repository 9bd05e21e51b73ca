//! The mapping table and the critical data table. All use of LMDB is here.
//!
//! While a file is open its LMDB lives in memory that the node shares, and closing saves a
//! checksummed copy to flash. So no commit waits for a device, a failing device cannot raise
//! SIGBUS, no LMDB file is ever open on two hosts, and LMDB never parses a damaged file.
//!
//! The map starts small. Any process that finds it full doubles it, and the others follow.
//!
//! Both tables hold disjoint extents under their end offsets, so the first key after an offset
//! is the first extent that can overlap it.

use std::cell::RefCell;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use bytemuck::{Pod, Zeroable};
use lmdb::{
    Cursor, Database, DatabaseFlags, Environment, EnvironmentFlags, RwTransaction, Transaction,
    WriteFlags,
};

use super::log::Record;
use crate::error::{Context, Error, Kind, Result};
use crate::extent::Extent;
use crate::limits::address_space;
use crate::shm::{Handle, largest_file};
use crate::span::Piece;
use crate::units::approximate_size;

/// The map that empty tables need: 64 pages, for LMDB's own and for the copies that commits make.
fn least_map() -> u64 {
    64 * rustix::param::page_size() as u64
}

/// The map that an entry needs. It takes 38 bytes of a page that may be three quarters empty, and
/// LMDB keeps the pages of the last two commits beside those of the one under way.
const MAP_FOR_AN_ENTRY: u64 = 512;

/// Says that the file's `extent` lies `skip` bytes into `record`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub extent: Extent,
    pub record: Record,
    pub skip: u16,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Value {
    record: Record,
    skip: u16,
    len: u16,
}

impl Mapping {
    /// The part that lies in `extent`, which it must overlap.
    pub fn clipped(self, extent: Extent) -> Mapping {
        let part = self.extent.intersect(extent);
        Mapping {
            extent: part,
            skip: self.skip + (part.offset - self.extent.offset) as u16,
            ..self
        }
    }

    /// Where in the file the whole record came from.
    pub fn origin(self) -> Extent {
        Extent::new(self.extent.offset - u64::from(self.skip), self.record.len.into())
    }

    fn decode(end: u64, value: &[u8]) -> Mapping {
        let Value { record, skip, len } = bytemuck::pod_read_unaligned(value);
        Mapping { extent: Extent::new(end - u64::from(len), len.into()), record, skip }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Replaces whatever the extent mapped to.
    Map(Mapping),
    Forget(Extent),
}

fn failed(error: lmdb::Error) -> Error {
    Error::new(Kind::Io, format!("the SSD tier's tables failed: {error}"))
}

fn name() -> &'static Path {
    Path::new("the SSD tier's tables")
}

/// LMDB leaves its descriptor open across `exec`, so any program that a rank starts would keep
/// the tables' memory, and could write to it.
fn keep_from_programs(environment: &Environment) {
    let mut descriptor = -1;
    // SAFETY: the environment is open, and the descriptor is its own.
    unsafe {
        lmdb_sys::mdb_env_get_fd(environment.env(), &raw mut descriptor);
        libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
    }
}

fn end_in(key: &[u8]) -> u64 {
    u64::from_be(bytemuck::pod_read_unaligned(key))
}

/// Visits the entries that end after `offset`, until `visit` returns false.
fn scan<'t>(
    cursor: &impl Cursor<'t>,
    offset: u64,
    mut visit: impl FnMut(u64, &[u8]) -> bool,
) -> lmdb::Result<()> {
    let mut found = cursor.get(Some(&(offset + 1).to_be_bytes()), None, lmdb_sys::MDB_SET_RANGE);
    loop {
        match found {
            Ok((Some(key), value)) if visit(end_in(key), value) => {}
            Ok(_) | Err(lmdb::Error::NotFound) => return Ok(()),
            Err(error) => return Err(error),
        }
        found = cursor.get(None, None, lmdb_sys::MDB_NEXT);
    }
}

/// The first `most` mappings that overlap `extent`, whole.
fn overlapping<'t>(
    cursor: &impl Cursor<'t>,
    extent: Extent,
    most: usize,
) -> lmdb::Result<Vec<Mapping>> {
    let mut found = Vec::new();
    scan(cursor, extent.offset, |end, value| {
        let mapping = Mapping::decode(end, value);
        let overlaps = mapping.extent.offset < extent.end();
        found.extend(overlaps.then_some(mapping));
        overlaps && found.len() < most
    })?;
    Ok(found)
}

/// One process's mapping of the tables.
struct Map {
    environment: Environment,
    mapping: Database,
    critical: Database,
    size: u64,
}

impl Map {
    /// Makes `memory` `size` bytes long. It may not be longer.
    fn open(memory: &File, size: u64) -> lmdb::Result<Map> {
        let flags = EnvironmentFlags::NO_SUB_DIR
            | EnvironmentFlags::NO_LOCK
            | EnvironmentFlags::NO_SYNC
            | EnvironmentFlags::WRITE_MAP;
        let path = PathBuf::from(format!("/proc/self/fd/{}", memory.as_raw_fd()));
        let environment = Environment::new()
            .set_flags(flags)
            .set_max_dbs(2)
            .set_map_size(size as usize)
            .open(&path)?;
        keep_from_programs(&environment);
        let table = |name| environment.create_db(Some(name), DatabaseFlags::empty());
        let (mapping, critical) = (table("mapping")?, table("critical")?);
        Ok(Map { environment, mapping, critical, size })
    }
}

/// The size for a map of at least `needed` bytes, with room to grow if `ulimit -f` has any.
fn map_size(needed: u64) -> Result<u64> {
    let limit = largest_file() - largest_file() % rustix::param::page_size() as u64;
    if needed > limit {
        let [needed, limit] = [needed, largest_file()].map(approximate_size);
        return Err(Error::about(name(), format!("{needed} is more than `ulimit -f`, {limit}")));
    }
    Ok(needed.next_power_of_two().min(limit))
}

pub struct Tables {
    /// Replaced only once a larger one is open, so a failure to grow leaves the tables usable.
    map: RefCell<Map>,
    /// Also kept open for the processes that attach later.
    memory: File,
}

impl Tables {
    /// New tables: empty, or a copy of what `save` returned.
    pub fn create(saved: Option<&[u8]>) -> Result<(Tables, Handle)> {
        let (mut memory, handle) = Handle::create()?;
        let saved = saved.unwrap_or_default();
        let size = map_size(saved.len() as u64 + least_map())?;
        memory.write_all(saved).context("load", name())?;
        let map = RefCell::new(Map::open(&memory, size).map_err(failed)?);
        Ok((Tables { map, memory }, handle))
    }

    pub fn attach(handle: Handle) -> Result<Tables> {
        let memory = handle.open()?;
        let size = memory.metadata().context("examine", name())?.len();
        Ok(Tables { map: RefCell::new(Map::open(&memory, size).map_err(failed)?), memory })
    }

    /// Maps at least `needed` bytes, and all that any other process has.
    fn grow(&self, needed: u64) -> Result<()> {
        let present = self.memory.metadata().context("examine", name())?.len();
        let size = if needed <= present { present } else { map_size(needed)? };
        let map = Map::open(&self.memory, size).map_err(failed)?;
        self.map.replace(map);
        Ok(())
    }

    /// Runs the transaction `work`, and again in a larger map for as long as that is what it lacks.
    fn with_map<T>(&self, mut work: impl FnMut(&Map) -> lmdb::Result<T>) -> Result<T> {
        loop {
            let (outcome, size) = {
                let map = self.map.borrow();
                (work(&map), map.size)
            };
            match outcome {
                Err(lmdb::Error::MapFull | lmdb::Error::MapResized) => self.grow(size + 1)?,
                outcome => return outcome.map_err(failed),
            }
        }
    }

    /// Fails unless the map can take `more` entries with room to spare. A limit thus stops new
    /// data, and not the changes that drain the old.
    fn reserve(&self, more: usize) -> Result<()> {
        let needed = least_map() + (self.entries()? + more as u64) * MAP_FOR_AN_ENTRY;
        if needed <= self.map.borrow().size {
            return Ok(());
        }
        if address_space::spare().is_some_and(|spare| spare < needed.next_power_of_two()) {
            return Err(Error::about(name(), "`ulimit -v` leaves them no room to grow"));
        }
        self.grow(needed)
    }

    /// The tables as an LMDB file without free pages.
    pub fn save(&self) -> Result<Vec<u8>> {
        let (mut copy, _) = Handle::create()?;
        self.with_map(|map| {
            // Whether the map is too small shows here, and not in the middle of the copy.
            drop(map.environment.begin_ro_txn()?);
            let (environment, flags) = (map.environment.env(), lmdb_sys::MDB_CP_COMPACT);
            // SAFETY: the environment is open, and the descriptor outlives the call.
            match unsafe { lmdb_sys::mdb_env_copyfd2(environment, copy.as_raw_fd(), flags) } {
                0 => Ok(()),
                code => Err(lmdb::Error::from_err_code(code)),
            }
        })?;
        let mut bytes = Vec::new();
        copy.rewind().and_then(|()| copy.read_to_end(&mut bytes)).context("save", name())?;
        Ok(bytes)
    }

    /// Runs `work` on the mapping table.
    fn read<T>(&self, work: impl FnOnce(&lmdb::RoCursor<'_>) -> lmdb::Result<T>) -> Result<T> {
        let mut work = Some(work);
        self.with_map(|map| {
            let transaction = map.environment.begin_ro_txn()?;
            let cursor = transaction.open_ro_cursor(map.mapping)?;
            Ok(work.take().expect("only a transaction's start finds the map too small")(&cursor))
        })?
        .map_err(failed)
    }

    fn write<T>(
        &self,
        table: fn(&Map) -> Database,
        work: impl Fn(&mut RwTransaction<'_>, Database) -> lmdb::Result<T>,
    ) -> Result<T> {
        self.with_map(|map| {
            let mut transaction = map.environment.begin_rw_txn()?;
            let outcome = work(&mut transaction, table(map))?;
            transaction.commit().map(|()| outcome)
        })
    }

    /// The entries in both tables.
    pub fn entries(&self) -> Result<u64> {
        self.with_map(|map| {
            let transaction = map.environment.begin_ro_txn()?;
            let count = |table| transaction.stat(table).map(|stat| stat.entries() as u64);
            Ok(count(map.mapping)? + count(map.critical)?)
        })
    }

    /// The first `most` mappings that overlap `extent`, whole.
    pub fn mappings(&self, extent: Extent, most: usize) -> Result<Vec<Mapping>> {
        self.read(|cursor| overlapping(cursor, extent, most))
    }

    /// The first mappings in the sorted `extents`, cut to them: at most `most`, of at most `bytes`
    /// in all.
    pub fn first_in(
        &self,
        extents: impl Iterator<Item = Extent>,
        most: usize,
        mut bytes: u64,
    ) -> Result<Vec<Mapping>> {
        let (mut found, mut is_full) = (Vec::new(), false);
        self.read(|cursor| {
            for extent in extents {
                scan(cursor, extent.offset, |end, value| {
                    let mapping = Mapping::decode(end, value);
                    if mapping.extent.offset >= extent.end() {
                        return false;
                    }
                    let mapping = mapping.clipped(extent);
                    is_full = found.len() == most || mapping.extent.len > bytes;
                    if !is_full {
                        bytes -= mapping.extent.len;
                        found.push(mapping);
                    }
                    !is_full
                })?;
                if is_full {
                    break;
                }
            }
            Ok(())
        })?;
        Ok(found)
    }

    pub fn for_each_mapping(&self, mut visit: impl FnMut(Mapping)) -> Result<()> {
        self.read(|cursor| {
            scan(cursor, 0, |end, value| {
                visit(Mapping::decode(end, value));
                true
            })
        })
    }

    /// Divides `pieces` into the parts that are mapped and the parts that are not.
    pub fn split<'a>(
        &self,
        pieces: &[Piece<'a>],
        found: &mut Vec<(Mapping, Piece<'a>)>,
        missing: &mut Vec<Piece<'a>>,
    ) -> Result<()> {
        self.read(|cursor| {
            for piece in pieces {
                let mut done = piece.offset;
                let mut miss =
                    |gap: Extent| missing.extend((!gap.is_empty()).then(|| piece.part(gap)));
                for mapping in overlapping(cursor, piece.extent(), usize::MAX)? {
                    let mapping = mapping.clipped(piece.extent());
                    miss(Extent::between(done, mapping.extent.offset));
                    found.push((mapping, piece.part(mapping.extent)));
                    done = mapping.extent.end();
                }
                miss(Extent::between(done, piece.end()));
            }
            Ok(())
        })
    }

    /// Makes all of `changes` or none. Returns the change in the number of mapped bytes.
    pub fn apply(&mut self, changes: &[Change]) -> Result<i64> {
        match changes.iter().filter(|change| matches!(change, Change::Map(_))).count() {
            0 => {}
            new => self.reserve(new)?,
        }
        let put = |transaction: &mut RwTransaction<'_>, table, Mapping { extent, record, skip }| {
            let value = Value { record, skip, len: extent.len as u16 };
            let key = extent.end().to_be_bytes();
            transaction.put(table, &key, &bytemuck::bytes_of(&value), WriteFlags::empty())
        };
        self.write(
            |map| map.mapping,
            |transaction, table| {
                let mut growth = 0;
                for &change in changes {
                    let (Change::Map(Mapping { extent, .. }) | Change::Forget(extent)) = change;
                    let displaced =
                        overlapping(&transaction.open_ro_cursor(table)?, extent, usize::MAX)?;
                    for old in displaced {
                        transaction.del(table, &old.extent.end().to_be_bytes(), None)?;
                        growth -= old.extent.intersect(extent).len as i64;
                        let before = Extent::between(old.extent.offset, extent.offset);
                        let after = Extent::between(extent.end(), old.extent.end());
                        for rest in [before, after].into_iter().filter(|rest| !rest.is_empty()) {
                            put(transaction, table, old.clipped(rest))?;
                        }
                    }
                    if let Change::Map(mapping) = change {
                        put(transaction, table, mapping)?;
                        growth += extent.len as i64;
                    }
                }
                Ok(growth)
            },
        )
    }

    /// Notes extents that are worth having on flash, joining those that touch.
    pub fn mark_critical(&mut self, extents: &[Extent]) -> Result<()> {
        if self.reserve(extents.len()).is_err() {
            // They are only advice.
            return Ok(());
        }
        self.write(
            |map| map.critical,
            |transaction, table| {
                for extent in extents {
                    let (mut joined, mut ends) = (*extent, Vec::new());
                    scan(
                        &transaction.open_ro_cursor(table)?,
                        extent.offset.saturating_sub(1),
                        |end, value| {
                            let start: u64 = bytemuck::pod_read_unaligned(value);
                            if start <= extent.end() {
                                joined = Extent::between(
                                    joined.offset.min(start),
                                    joined.end().max(end),
                                );
                                ends.push(end);
                            }
                            start <= extent.end()
                        },
                    )?;
                    for end in ends {
                        transaction.del(table, &end.to_be_bytes(), None)?;
                    }
                    let key = joined.end().to_be_bytes();
                    transaction.put(
                        table,
                        &key,
                        &joined.offset.to_le_bytes(),
                        WriteFlags::empty(),
                    )?;
                }
                Ok(())
            },
        )
    }

    /// Removes and returns the first critical extents: at most `most`, of at most `bytes` in all.
    pub fn take_critical(&mut self, most: usize, bytes: u64) -> Result<Vec<Extent>> {
        self.write(
            |map| map.critical,
            |transaction, table| {
                let (mut taken, mut bytes) = (Vec::new(), bytes);
                scan(&transaction.open_ro_cursor(table)?, 0, |end, value| {
                    let whole = Extent::between(bytemuck::pod_read_unaligned(value), end);
                    let part = Extent::new(whole.offset, whole.len.min(bytes));
                    bytes -= part.len;
                    taken.push((part, end));
                    bytes > 0 && taken.len() < most
                })?;
                for &(part, end) in &taken {
                    if part.end() == end {
                        transaction.del(table, &end.to_be_bytes(), None)?;
                    } else {
                        transaction.put(
                            table,
                            &end.to_be_bytes(),
                            &part.end().to_le_bytes(),
                            WriteFlags::empty(),
                        )?;
                    }
                }
                Ok(taken.into_iter().map(|(part, _)| part).collect())
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn mapping_table_matches_a_map_of_every_byte(
            steps in prop::collection::vec((any::<bool>(), 0..100u64, 1..40u64), 1..40),
        ) {
            let (mut tables, _) = Tables::create(None).unwrap();
            let mut model = [None; 140];
            let mut mapped = 0;
            for (step, (maps, offset, len)) in steps.into_iter().enumerate() {
                let extent = Extent::new(offset, len);
                let record = Record { at: step as u32, len: len as u16, ..Record::zeroed() };
                let change = if maps { Change::Map(Mapping { extent, record, skip: 0 }) } else { Change::Forget(extent) };
                mapped += tables.apply(&[change]).unwrap();
                for byte in extent.range() {
                    model[byte as usize] = maps.then_some((step as u32, byte - offset));
                }
            }

            let (tables, _) = Tables::create(Some(&tables.save().unwrap())).unwrap();
            let (mut buffer, mut found, mut missing) = ([0; 120], Vec::new(), Vec::new());
            tables.split(&[Piece::new(10, &mut buffer)], &mut found, &mut missing).unwrap();
            let mut seen = [None; 140];
            for (mapping, piece) in &found {
                for byte in piece.extent().range() {
                    seen[byte as usize] = Some((mapping.record.at, byte - mapping.origin().offset));
                }
            }
            prop_assert_eq!(&seen[10..130], &model[10..130]);
            let gaps: Vec<u64> = missing.iter().flat_map(|piece| piece.extent().range()).collect();
            prop_assert_eq!(gaps, (10..130).filter(|&byte| model[byte as usize].is_none()).collect::<Vec<_>>());
            prop_assert_eq!(mapped as usize, model.iter().flatten().count());
            let last = model.iter().rposition(Option::is_some);
            let all = tables.first_in([Extent::ALL].into_iter(), usize::MAX, u64::MAX).unwrap();
            prop_assert_eq!(all.last().map(|it| it.extent.end()), last.map(|byte| byte as u64 + 1));
        }
    }

    #[test]
    fn a_process_with_a_small_map_follows_the_tables_as_they_grow() {
        const ENTRIES: u64 = 40_000;
        let (mut owner, handle) = Tables::create(None).unwrap();
        let [reader, mut writer] = [(); 2].map(|()| Tables::attach(handle).unwrap());
        let map = |at| {
            let extent = Extent::new(at * 389 % ENTRIES * 10, 5);
            Change::Map(Mapping { extent, record: Record::zeroed(), skip: 0 })
        };
        let changes: Vec<_> = (0..ENTRIES).map(map).collect();
        changes.chunks(5000).for_each(|changes| _ = owner.apply(changes).unwrap());
        assert_eq!(reader.mappings(Extent::ALL, usize::MAX).unwrap().len() as u64, ENTRIES);
        assert_eq!(writer.apply(&[Change::Forget(Extent::new(0, 1000))]).unwrap(), -500);
        assert_eq!(owner.entries().unwrap(), ENTRIES - 100);
    }

    #[test]
    fn critical_extents_join_and_come_back_in_order() {
        let (mut tables, _) = Tables::create(None).unwrap();
        let extents =
            [(50, 10), (0, 10), (10, 5), (55, 10), (30, 1)].map(|(at, len)| Extent::new(at, len));
        tables.mark_critical(&extents).unwrap();
        let first = [Extent::new(0, 15), Extent::new(30, 1), Extent::new(50, 4)];
        assert_eq!(tables.take_critical(9, 20).unwrap(), first);
        assert_eq!(tables.take_critical(9, 20).unwrap(), [Extent::new(54, 11)]);
        assert_eq!(tables.entries().unwrap(), 0);
    }
}
