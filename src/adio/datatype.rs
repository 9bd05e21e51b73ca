//! Datatypes. Each is compiled on its first use, and the plan is kept on the type itself, so a
//! view that repeats costs nothing more and a freed handle cannot be mistaken for it.

use std::ffi::c_void;
use std::sync::Arc;

use super::shim::{self, shim_datatype};
use crate::request::Tiling;

/// `None` for a type that ROMIO counts as contiguous.
///
/// # Safety
/// `datatype` must be a committed type.
pub unsafe fn tiling(datatype: shim_datatype) -> Option<Arc<Tiling>> {
    // SAFETY: the type is valid; ROMIO's lists have `count` entries; and a plan is a `Tiling`
    // whose attribute holds one reference until the type is freed.
    unsafe {
        if shim::shim_type_is_contiguous(datatype) {
            return None;
        }
        let mut plan = shim::shim_type_plan(datatype).cast::<Tiling>();
        if plan.is_null() {
            let flat = shim::shim_type_flatten(datatype);
            let pieces = (0..flat.count)
                .map(|index| (*flat.offsets.add(index), *flat.lengths.add(index) as u64));
            plan = Arc::into_raw(Arc::new(Tiling::new(pieces, flat.extent)));
            shim::shim_type_attach_plan(datatype, plan.cast());
        }
        Arc::increment_strong_count(plan);
        Some(Arc::from_raw(plan))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_release_plan(plan: *const c_void) {
    // SAFETY: this is the reference that `tiling` gave to the attribute.
    drop(unsafe { Arc::from_raw(plan.cast::<Tiling>()) });
}
