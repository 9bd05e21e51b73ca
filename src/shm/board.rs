//! A place in shared memory for one rarely changed value of any shape.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Arena, Locked, Shared, Table};
use crate::error::Result;

pub struct Board<T> {
    len: Shared<AtomicUsize>,
    bytes: Locked<Table<u8>>,
    content: PhantomData<T>,
}

impl<T: Serialize + DeserializeOwned> Board<T> {
    /// `room` must hold any value as JSON. Only the pages in use cost memory.
    pub fn new(arena: &mut Arena, room: usize) -> Result<Board<T>> {
        let bytes = Locked::new(arena.table(room)?, arena)?;
        Ok(Board { len: arena.shared()?, bytes, content: PhantomData })
    }

    pub fn set(&self, value: Option<&T>) {
        let encoded = value.map_or(vec![], |value| serde_json::to_vec(value).expect("plain data"));
        let mut bytes = self.bytes.lock_uninterrupted();
        bytes[..encoded.len()].copy_from_slice(&encoded);
        self.len.store(encoded.len(), SeqCst);
    }

    pub fn is_set(&self) -> bool {
        self.len.load(SeqCst) > 0
    }

    pub fn get(&self) -> Option<T> {
        let bytes = self.is_set().then(|| self.bytes.lock_uninterrupted())?;
        serde_json::from_slice(&bytes[..self.len.load(SeqCst)]).ok()
    }
}
