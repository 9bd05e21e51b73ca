//! A truncation by name, which comes after all undrained data in the program's order.

use std::io;
use std::path::Path;

use super::discovery::follow_markers;
use super::missing::{self, PartState};
use super::recovery::{Choice, catch_up};
use crate::store::HomeFile;

/// Has `perform` cut the file to `size`. If the data cannot be settled first, the next open reports
/// a conflict and keeps it.
pub fn truncate(
    path: &Path,
    size: u64,
    perform: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let home = HomeFile::named(path);
    let parts = missing::parts(&home, None).unwrap_or_default();
    if parts.is_empty() {
        return perform();
    }
    let is_live = |state| matches!(state, PartState::Open | PartState::Draining);
    if size > 0 || parts.iter().any(|part| is_live(part.state)) {
        let _ = catch_up(&home);
    }
    perform()?;
    if size == 0 {
        let _ = follow_markers(&home, &[], None, Choice::Discard, &mut |_, _| {});
    }
    Ok(())
}
