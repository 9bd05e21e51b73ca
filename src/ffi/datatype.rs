//! The decoder's calls on datatypes, over MPI.

use std::ffi::c_void;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::shim::{self, shim_combiner, shim_encoding, shim_field};
use crate::error::{Error, Kind, Result};
use crate::mpi::{
    Combiner, Contents, Datatype, Description, Encoding, Field, Handle, Scalar, Symbols, Types,
};

pub struct MpiTypes(());

impl MpiTypes {
    /// # Safety
    /// The result may be given only valid datatypes.
    pub unsafe fn new() -> MpiTypes {
        MpiTypes(())
    }
}

/// Calls on different files may meet at one datatype, and a second `attach` frees the first's value.
fn lock_attributes() -> MutexGuard<'static, ()> {
    static ATTRIBUTES: Mutex<()> = Mutex::new(());
    ATTRIBUTES.lock().unwrap_or_else(PoisonError::into_inner)
}

fn field(field: &shim_field) -> Field {
    let encoding = match field.encoding {
        shim_encoding::SHIM_SIGNED => Encoding::Signed,
        shim_encoding::SHIM_UNSIGNED => Encoding::Unsigned,
        shim_encoding::SHIM_EXTENDED => Encoding::Extended,
        shim_encoding::SHIM_UNKNOWN => Encoding::Unknown,
    };
    let scalar = Scalar { native: field.native, external: field.external, encoding };
    Field { offset: field.offset, scalar }
}

impl Types for MpiTypes {
    fn describe(&self, datatype: Handle) -> Result<Description> {
        use shim_combiner::*;
        let refuse = |why| Err(Error::new(Kind::Io, format!("cannot use the datatype: {why}")));
        // SAFETY: the datatype is valid.
        let found = unsafe { shim::shim_type_describe(datatype) };
        let combiner = match found.combiner {
            SHIM_PREDEFINED => {
                let fields = found.fields[..found.field_count].iter().map(field).collect();
                return Ok(Description::Predefined { fields, extent: found.extent });
            }
            SHIM_OTHER_COMBINER => return refuse("its constructor is not one of MPI 4.0"),
            SHIM_DUP => Combiner::Dup,
            SHIM_CONTIGUOUS => Combiner::Contiguous,
            SHIM_VECTOR => Combiner::Vector,
            SHIM_HVECTOR => Combiner::Hvector,
            SHIM_INDEXED => Combiner::Indexed,
            SHIM_HINDEXED => Combiner::Hindexed,
            SHIM_INDEXED_BLOCK => Combiner::IndexedBlock,
            SHIM_HINDEXED_BLOCK => Combiner::HindexedBlock,
            SHIM_STRUCT => Combiner::Struct,
            SHIM_SUBARRAY => Combiner::Subarray,
            SHIM_DARRAY => Combiner::Darray,
            SHIM_RESIZED => Combiner::Resized,
        };
        let mut contents = Contents {
            combiner,
            integers: vec![0; found.integers],
            addresses: vec![0; found.addresses],
            large_counts: vec![0; found.large_counts],
            types: vec![0; found.types],
        };
        // SAFETY: each list has the length that the envelope gave.
        let filled = unsafe {
            shim::shim_type_contents(
                datatype,
                &raw const found,
                contents.integers.as_mut_ptr(),
                contents.addresses.as_mut_ptr(),
                contents.large_counts.as_mut_ptr(),
                contents.types.as_mut_ptr(),
            )
        };
        if !filled {
            return refuse("MPI does not give its contents");
        }
        Ok(Description::Derived { contents, extent: found.extent })
    }

    fn release(&self, datatype: Handle) {
        // SAFETY: the handle is one that `describe` gave, and the decoder releases each once.
        unsafe { shim::shim_type_release(datatype) };
    }

    fn symbols(&self) -> Symbols {
        // SAFETY: it only returns constants.
        let shim::shim_symbols { order_c, distribute_block, distribute_cyclic, default_argument } =
            unsafe { shim::shim_type_symbols() };
        Symbols { order_c, distribute_block, distribute_cyclic, default_argument }
    }

    #[inline]
    fn attached(&self, datatype: Handle) -> Option<Arc<Datatype>> {
        let _lock = lock_attributes();
        // SAFETY: the datatype is valid, and its attribute holds a reference until it is freed.
        unsafe {
            let decoded = shim::shim_type_attached(datatype).cast::<Datatype>();
            (!decoded.is_null()).then(|| {
                Arc::increment_strong_count(decoded);
                Arc::from_raw(decoded)
            })
        }
    }

    fn attach(&self, datatype: Handle, decoded: Arc<Datatype>) {
        let _lock = lock_attributes();
        // SAFETY: the datatype is valid. `slacache_release_decoded` takes the reference back.
        unsafe { shim::shim_type_attach(datatype, Arc::into_raw(decoded).cast()) };
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn slacache_release_decoded(decoded: *const c_void) {
    // SAFETY: this is the reference that `attach` gave to the attribute.
    drop(unsafe { Arc::from_raw(decoded.cast::<Datatype>()) });
}
