//! The model that reads are checked against: when each write began, and when it returned.

use std::collections::BTreeMap;

use super::Value;

#[derive(Default)]
pub struct History {
    /// Counts the beginnings and ends of calls.
    clock: u64,
    /// For each value but zero.
    times: Vec<(u64, u64)>,
    by_offset: BTreeMap<u64, Vec<Value>>,
    pub failure: Option<String>,
}

impl History {
    pub fn fail(&mut self, problem: String) {
        self.failure.get_or_insert(problem);
    }

    pub fn now(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub fn begin_write(&mut self, offset: u64) -> Value {
        let now = self.now();
        self.times.push((now, u64::MAX));
        self.by_offset.entry(offset).or_default().push(self.times.len());
        self.times.len()
    }

    pub fn end_write(&mut self, value: Value) {
        self.times[value - 1].1 = self.now();
    }

    /// A call that `began` then may find `value`, unless a later write had returned before it.
    pub fn check(&mut self, offset: u64, value: Value, began: u64) {
        let writes = self.by_offset.get(&offset).map_or(&[][..], Vec::as_slice);
        let returned = value.checked_sub(1).map_or(0, |index| self.times[index].1);
        let supersedes = |&&other: &&Value| {
            let (other_began, other_returned) = self.times[other - 1];
            other_began > returned && other_returned < began
        };
        if value != 0 && !writes.contains(&value) {
            self.fail(format!("byte {offset} holds write {value}, which was made elsewhere"));
        } else if let Some(newer) = writes.iter().find(supersedes) {
            self.fail(format!(
                "byte {offset} holds write {value} after write {newer} had returned"
            ));
        }
    }

    /// The same for all of the home file, at the end of a sync.
    pub fn check_home(&mut self, home: &BTreeMap<u64, Value>, began: u64) {
        for offset in Vec::from_iter(self.by_offset.keys().copied()) {
            self.check(offset, home.get(&offset).copied().unwrap_or(0), began);
        }
    }
}
