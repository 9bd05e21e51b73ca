//! What a [job marker](super::job_marker) says of one node, and which stamps that explains.

use serde::{Deserialize, Serialize};

use super::heartbeat::GRACE;
use crate::store::Stamp;

/// A row is one sector, which a loss of power does not tear.
pub const ROW: usize = 512;

/// What a row's entry holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnFlash {
    #[default]
    Nothing,
    /// Its manifest may list data, which must not go home.
    Void,
    Data,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub host: String,
    pub flash: OnFlash,
    /// A number for the close that has left data which only a running job can send home.
    pub memory: Option<u64>,
    pub bytes: u64,
    /// Whether the node may have changed the home file since it had this `size` and time.
    pub writing: bool,
    pub size: u64,
    pub modified: i64,
    /// Whether the node has seen another program's change.
    pub conflict: bool,
    /// Why a running job cannot drain.
    pub failure: Option<String>,
}

impl Row {
    pub fn has_data(&self) -> bool {
        self.flash == OnFlash::Data || self.memory.is_some()
    }

    pub fn with_stamp(self, stamp: Stamp) -> Row {
        Row { size: stamp.size, modified: stamp.modified, ..self }
    }

    pub fn matches(&self, stamp: &Stamp) -> bool {
        (self.size, self.modified) == (stamp.size, stamp.modified)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut row = self.clone();
        loop {
            let line = line_of(&row);
            if line.len() == ROW {
                return line;
            }
            let _ = row.failure.as_mut().and_then(String::pop).or_else(|| row.host.pop());
        }
    }
}

/// One line of JSON, padded to whole sectors.
pub fn line_of(value: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).expect("plain data");
    line.resize((line.len() + 1).next_multiple_of(ROW) - 1, b' ');
    line.push(b'\n');
    line
}

/// By number. A node that has yet to join has none.
pub type Rows = Vec<Option<Row>>;

pub fn decode_rows(bytes: &[u8]) -> serde_json::Result<Rows> {
    let decode = |row: &[u8]| row.iter().any(|&it| it != 0).then(|| serde_json::from_slice(row));
    bytes.chunks(ROW).map(|row| decode(row).transpose()).collect()
}

/// Whether the job's own writes explain a home file that is as `now` says. The marker has `nodes`,
/// and was last `touched` then.
pub fn explains(
    rows: &Rows,
    nodes: usize,
    touched: i64,
    is_live: impl Fn(usize) -> bool,
    now: &Stamp,
) -> bool {
    let joined = || rows.iter().flatten();
    // No sync or close has returned before all have joined.
    if !joined().any(Row::has_data) || joined().count() < nodes {
        return true;
    }
    let may_be_its_work = |(index, row): (usize, &Option<Row>)| {
        row.as_ref().is_some_and(|row| {
            let times = row.modified.saturating_sub(GRACE)..=touched.saturating_add(GRACE);
            row.writing && (times.contains(&now.modified) || is_live(index))
        })
    };
    !joined().any(|row| row.conflict)
        && (joined().any(|row| row.matches(now)) || rows.iter().enumerate().any(may_be_its_work))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i64 = 1_000_000_000;

    fn at(seconds: i64) -> Stamp {
        Stamp { modified: seconds * SECOND, ..Stamp::default() }
    }

    fn row(seconds: i64, writing: bool) -> Option<Row> {
        Some(Row { flash: OnFlash::Data, writing, ..Row::default() }.with_stamp(at(seconds)))
    }

    #[test]
    fn only_a_stamp_that_some_node_left_is_explained_while_none_writes() {
        let rows = vec![row(10, false), row(20, false)];
        let explained = |now| explains(&rows, 2, 99 * SECOND, |_| true, &now);
        assert!(explained(at(20)));
        assert!(!explained(at(21)) && !explained(Stamp { size: 1, ..at(20) }));
    }

    #[test]
    fn dead_writer_explains_changes_up_to_its_last_heartbeat_and_a_live_one_any() {
        let rows = vec![row(10, true), row(10, false)];
        let explained = |is_live, now| explains(&rows, 2, 30 * SECOND, |_| is_live, &at(now));
        assert!(explained(false, 31) && explained(true, 60));
        assert!(!explained(false, 33) && !explained(false, 5));
    }

    #[test]
    fn node_that_has_yet_to_join_may_be_writing() {
        assert!(explains(&vec![row(10, false), None], 2, 0, |_| false, &at(50)));
    }

    #[test]
    fn conflict_that_one_node_has_seen_holds_for_all() {
        let rows = vec![row(10, true), row(10, false).map(|row| Row { conflict: true, ..row })];
        assert!(!explains(&rows, 2, 0, |_| true, &at(10)));
    }

    #[test]
    fn row_with_any_text_fills_one_sector_and_reads_back() {
        let (host, failure) = ("\u{1}".repeat(64), Some("é\n".repeat(500)));
        let row = Row { host, failure, memory: Some(u64::MAX), bytes: u64::MAX, ..Row::default() };
        let bytes = [row.encode(), vec![0; ROW]].concat();
        let [Some(found), None] = &decode_rows(&bytes).unwrap()[..] else { panic!() };
        assert_eq!((found.memory, found.bytes), (row.memory, row.bytes));
    }
}
