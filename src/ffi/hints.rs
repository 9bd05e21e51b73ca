//! Hints: the program's on their way in, and the values in force on their way out.

use std::collections::HashSet;
use std::ffi::{CStr, CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::State;
use super::error::{Scope, guarded};
use super::shim::{self, shim_choice, shim_file, shim_info};
use crate::comm::{Comm, Host};
use crate::extent::Rank;
use crate::file::{Aggregation, File, Hints};
use crate::settings::{HomeType, Visibility};

/// # Safety
/// `info` must be valid or MPI's null info.
pub unsafe fn entries(info: shim_info) -> Vec<(String, OsString)> {
    let entry = |index| {
        let [mut key, mut value] = [[0u8; shim::SHIM_INFO_ROOM as usize]; 2];
        // SAFETY: the index is below the count, and the buffers have the room that the shim needs.
        unsafe {
            shim::shim_info_entry(info, index, key.as_mut_ptr().cast(), value.as_mut_ptr().cast())
        };
        let text = |bytes: &[u8]| {
            OsStr::from_bytes(CStr::from_bytes_until_nul(bytes).unwrap_or_default().to_bytes())
                .to_owned()
        };
        (text(&key).to_string_lossy().into_owned(), text(&value))
    };
    // SAFETY: the caller vouches for `info`.
    (0..unsafe { shim::shim_info_count(info) }).map(entry).collect()
}

fn aggregation(hint: shim_choice) -> Aggregation {
    match hint {
        shim_choice::SHIM_AUTOMATIC => Aggregation::Automatic,
        shim_choice::SHIM_ENABLE => Aggregation::Always,
        shim_choice::SHIM_DISABLE => Aggregation::Never,
    }
}

/// The first of `ranks` on each of the first `most` hosts. Collective.
fn on_first_hosts(comm: &dyn Comm, mut ranks: Vec<Rank>, most: usize) -> Vec<Rank> {
    if most < ranks.len() {
        let (hosts, mut seen) = (comm.all_gather(&[Host::current().0]), HashSet::new());
        ranks.retain(|&rank| seen.len() < most && seen.insert(hosts[rank]));
    }
    ranks
}

/// ROMIO's own hints. Collective.
///
/// # Safety
/// `file` is the front end's, and has its list of aggregators.
pub unsafe fn romio_hints(file: shim_file, comm: &dyn Comm) -> Hints {
    // SAFETY: the list has the stated length.
    let (hints, aggregators) = unsafe {
        let hints = shim::shim_hints(file);
        (hints, std::slice::from_raw_parts(hints.aggregators, hints.aggregator_count))
    };
    let aggregators = aggregators.iter().map(|&rank| rank as Rank).collect();
    Hints {
        collective_buffer: hints.collective_buffer.max(0) as u64,
        aggregators: on_first_hosts(comm, aggregators, hints.most_nodes),
        read: aggregation(hints.read),
        write: aggregation(hints.write),
        fill_gaps: hints.fill_gaps != shim_choice::SHIM_DISABLE,
        deferred_open: hints.no_independent_io,
    }
}

/// A Lustre file's real striping, under the names that ROMIO's own driver gives it.
fn striping_in_force(open: &File) -> Vec<(String, String)> {
    let facts = open.facts();
    let Some(layout) = facts.layout.filter(|_| facts.home_type == HomeType::Lustre) else {
        return Vec::new();
    };
    // Lustre has yet to choose what is not known, and as a hint -1 leaves the same choice to it.
    let main = layout.main();
    let values = [
        ("striping_unit", main.stripe as i64),
        ("striping_factor", if main.servers > 0 { main.servers as i64 } else { -1 }),
        ("romio_lustre_start_iodevice", main.first_server.map_or(-1, i64::from)),
    ];
    values.map(|(key, value)| (key.into(), value.to_string())).into()
}

/// Puts the values in force where `MPI_File_get_info` finds them.
///
/// # Safety
/// `file` is the front end's.
pub unsafe fn publish(file: shim_file, open: &File) {
    let settings = open.settings();
    let immediate = settings.visibility == Visibility::Immediate;
    let ours =
        settings.shown().into_iter().map(|(name, value)| (format!("slacache_{name}"), value));
    let romio = [("romio_visibility_immediate".into(), immediate.to_string())];
    // SAFETY: the caller vouches for `file`.
    unsafe { show(file, ours.chain(romio).chain(striping_in_force(open))) }
}

/// # Safety
/// `file` is the front end's.
unsafe fn show(file: shim_file, entries: impl IntoIterator<Item = (String, String)>) {
    for (key, value) in entries {
        if let (Ok(key), Ok(value)) = (CString::new(key), CString::new(value)) {
            // SAFETY: the file's info exists from its first hints on, and MPI copies the strings.
            unsafe {
                shim::shim_info_set(shim::shim_hints(file).info, key.as_ptr(), value.as_ptr())
            };
        }
    }
}

/// Settings shape memory that the ranks share, so they are fixed at the open. Each later
/// hint that asks for something else gets one warning.
fn warn_of_late_hints(
    open: &File,
    seen: &mut Vec<(String, OsString)>,
    late: Vec<(String, OsString)>,
) {
    for hint in late {
        let Some(asked) = hint.0.strip_prefix("slacache_") else { continue };
        let in_force =
            open.settings().shown().iter().any(|(name, value)| asked == *name && hint.1 == **value);
        if !in_force && !seen.contains(&hint) {
            tracing::warn!(
                "the hint {} has no effect after the open; pass it to MPI_File_open",
                hint.0
            );
            seen.push(hint);
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_take_hints(file: shim_file, info: shim_info) {
    guarded(Scope::Independent, || {
        // SAFETY: the front end passes its file, and an info that it has checked.
        let (state, given, romio) =
            unsafe { (State::of(file), entries(info), shim::shim_hints(file)) };
        match &mut state.open {
            None => state.hints = given,
            Some(open) => {
                // Each rank's calls under way must go on with the same hints as the others'.
                let open = open.idle_file();
                open.set_aggregation(aggregation(romio.read), aggregation(romio.write));
                open.set_gap_filling(romio.fill_gaps != shim_choice::SHIM_DISABLE);
                // SAFETY: as above. ROMIO shows a late `striping_unit`, which changes nothing.
                unsafe { show(file, striping_in_force(open)) };
                if open.comm().rank() == 0 {
                    warn_of_late_hints(open, &mut state.hints, given);
                }
            }
        }
        Ok(())
    });
}
