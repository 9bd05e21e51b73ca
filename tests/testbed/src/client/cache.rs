//! A client's copy of one file. It never asks whether the server's has changed.

use std::{
    collections::{BTreeSet, HashMap, hash_map::Entry},
    fs::File,
    io::Result,
    os::unix::fs::FileExt,
};

const PAGE: u64 = 4096;

pub struct Cache {
    backing: File,
    size: u64,
    pages: HashMap<u64, Vec<u8>>,
    dirty: BTreeSet<u64>,
}

impl Cache {
    pub fn new(backing: File) -> Result<Self> {
        let size = backing.metadata()?.len();
        Ok(Self { backing, size, pages: HashMap::new(), dirty: BTreeSet::new() })
    }

    /// The cached bytes from `offset` to the end of its page, or to `end`.
    fn stretch(&mut self, offset: u64, end: u64) -> Result<&mut [u8]> {
        let start = offset - offset % PAGE;
        let page = match self.pages.entry(start) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(missing) => {
                let mut page = vec![0; PAGE as usize];
                self.backing.read_at(&mut page, start).map(|_| missing.insert(page))?
            }
        };
        Ok(&mut page[(offset - start) as usize..(end - start).min(PAGE) as usize])
    }

    pub fn read(&mut self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let (mut data, end) = (Vec::new(), self.size.min(offset + len));
        while offset + (data.len() as u64) < end {
            data.extend_from_slice(self.stretch(offset + data.len() as u64, end)?);
        }
        Ok(data)
    }

    pub fn write(&mut self, mut offset: u64, mut data: &[u8]) -> Result<()> {
        let end = offset + data.len() as u64;
        while offset < end {
            self.dirty.insert(offset - offset % PAGE);
            let target = self.stretch(offset, end)?;
            target.copy_from_slice(data.split_off(..target.len()).expect("it ends at `end`"));
            offset += target.len() as u64;
        }
        self.size = self.size.max(end);
        Ok(())
    }

    pub fn write_back(&mut self) -> Result<()> {
        std::mem::take(&mut self.dirty).into_iter().try_for_each(|start| {
            let len = PAGE.min(self.size - start) as usize;
            self.backing.write_all_at(&self.pages[&start][..len], start)
        })
    }
}
