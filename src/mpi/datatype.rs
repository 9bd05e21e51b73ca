//! Datatypes: what MPI tells of one, and what is kept of it.
//!
//! Each is decoded on its first use, and the result is kept on the type itself. So a view that
//! repeats costs nothing more, and a freed handle cannot be mistaken for it.

use std::sync::{Arc, OnceLock};

use super::Representation;
use super::decode::{Decoded, decode};
use super::external32::Scalar;
use crate::error::Result;
use crate::request::Tiling;

/// An `MPI_Datatype`, be it an integer or a pointer.
pub type Handle = isize;

/// MPI's calls on datatypes.
pub trait Types {
    fn describe(&self, datatype: Handle) -> Result<Description>;
    /// Gives back a handle from [`Contents::types`].
    fn release(&self, datatype: Handle);
    fn symbols(&self) -> Symbols;
    /// What `attach` left on the type, which lasts until the type is freed.
    fn attached(&self, datatype: Handle) -> Option<Arc<Datatype>>;
    fn attach(&self, datatype: Handle, decoded: Arc<Datatype>);
}

/// The values that this MPI gives to the constants among a constructor's arguments.
#[derive(Clone, Copy)]
pub struct Symbols {
    pub order_c: i32,
    pub distribute_block: i32,
    pub distribute_cyclic: i32,
    pub default_argument: i32,
}

#[derive(Clone)]
pub enum Description {
    /// A complex number and a pair have two fields, and the markers of bounds none.
    Predefined {
        fields: Vec<Field>,
        extent: i64,
    },
    Derived {
        contents: Contents,
        extent: i64,
    },
}

#[derive(Clone, Copy)]
pub struct Field {
    pub offset: i64,
    pub scalar: Scalar,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Combiner {
    Dup,
    Contiguous,
    Vector,
    Hvector,
    Indexed,
    Hindexed,
    IndexedBlock,
    HindexedBlock,
    Struct,
    Subarray,
    Darray,
    Resized,
}

/// A constructor's arguments, as `MPI_Type_get_contents_c` gives them.
#[derive(Clone)]
pub struct Contents {
    pub combiner: Combiner,
    pub integers: Vec<i32>,
    pub addresses: Vec<isize>,
    /// Empty unless the constructor is a large-count one.
    pub large_counts: Vec<i64>,
    pub types: Vec<Handle>,
}

pub struct Datatype {
    pub(super) native: Arc<Tiling>,
    external32: OnceLock<Result<Decoded>>,
}

impl Datatype {
    #[inline]
    pub fn of(types: &impl Types, handle: Handle) -> Result<Arc<Datatype>> {
        types.attached(handle).map_or_else(|| Datatype::first_use(types, handle), Ok)
    }

    #[cold]
    fn first_use(types: &impl Types, handle: Handle) -> Result<Arc<Datatype>> {
        let native = decode(types, handle, Representation::Native)?.tiling;
        let datatype = Arc::new(Datatype { native, external32: OnceLock::new() });
        types.attach(handle, datatype.clone());
        Ok(datatype)
    }

    /// `handle` is the one that this came from.
    pub(super) fn external32(&self, types: &impl Types, handle: Handle) -> Result<&Decoded> {
        let decoded =
            self.external32.get_or_init(|| decode(types, handle, Representation::External32));
        decoded.as_ref().map_err(Clone::clone)
    }

    /// Where the type's data lies in a file. The period is its extent there.
    pub fn in_file(
        types: &impl Types,
        handle: Handle,
        representation: Representation,
    ) -> Result<Arc<Tiling>> {
        let datatype = Datatype::of(types, handle)?;
        Ok(match representation {
            Representation::Native => datatype.native.clone(),
            Representation::External32 => datatype.external32(types, handle)?.tiling.clone(),
        })
    }
}
