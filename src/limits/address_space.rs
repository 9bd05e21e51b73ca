//! `ulimit -v`, and how much of it the driver may take.
//!
//! A mapping that fails can be done without, but an allocation that fails ends the process. So
//! whatever is optional stops well short of the limit.

use std::sync::Once;

use rustix::process::{Resource, getrlimit};

/// What the C library maps for each arena of `malloc`.
const MALLOC_ARENA: u64 = 64 << 20;
/// An eighth of the limit is left for the heap and for stacks, within these bounds.
const HEADROOM: (u64, u64) = (MALLOC_ARENA, 8 * MALLOC_ARENA);

pub fn limit() -> Option<u64> {
    getrlimit(Resource::As).current
}

/// The bytes that the process has mapped, and those of them that are resident.
pub(super) fn usage() -> Option<[u64; 2]> {
    let text = std::fs::read_to_string("/proc/self/statm").ok()?;
    let page = rustix::param::page_size() as u64;
    let mut fields = text.split(' ').map(|pages| Some(pages.parse::<u64>().ok()? * page));
    Some([fields.next()??, fields.next()??])
}

/// What is left of `limit`. In doubt, nothing.
pub(super) fn free(limit: u64) -> u64 {
    usage().map_or(0, |[mapped, _]| limit.saturating_sub(mapped))
}

/// What may still be mapped for something that the job can do without. `None` if there is no limit.
pub fn spare() -> Option<u64> {
    limit().map(|limit| free(limit).saturating_sub((limit / 8).clamp(HEADROOM.0, HEADROOM.1)))
}

/// glibc gives each new thread an arena, up to eight for each of the machine's cores. Under a limit
/// this keeps them to a sixteenth of it, unless the user has chosen their number.
pub fn bound_malloc_arenas(limit: u64) {
    static BOUNDED: Once = Once::new();
    BOUNDED.call_once(|| {
        let is_chosen = std::env::var_os("MALLOC_ARENA_MAX").is_some()
            || std::env::var("GLIBC_TUNABLES").is_ok_and(|it| it.contains("malloc.arena_max"));
        let arenas = (limit / 16 / MALLOC_ARENA).max(1);
        // SAFETY: a plain query, and a setting that may change at any time.
        unsafe {
            if !is_chosen && arenas < 8 * libc::sysconf(libc::_SC_NPROCESSORS_ONLN).max(1) as u64 {
                libc::mallopt(libc::M_ARENA_MAX, arenas as libc::c_int);
            }
        }
    });
}
