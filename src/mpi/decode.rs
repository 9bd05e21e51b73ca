//! From a datatype's constructors to its rows, in memory or in an `external32` file.
//!
//! In memory every extent is the one that MPI reports, so the result is what `MPI_Pack` uses. In
//! an `external32` file the same constructors are applied to the external sizes, with no padding:
//! displacements that count elements scale, and those that count bytes stay.

use std::collections::HashMap;
use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;

use super::Representation;
use super::datatype::{Combiner, Contents, Description, Field, Handle, Symbols, Types};
use super::external32::{Encoding, Signature};
use crate::error::{Error, Kind, Result};
use crate::request::{Pieces, Tiling, TooLarge};

pub struct Decoded {
    pub tiling: Arc<Tiling>,
    /// Empty for the native representation.
    pub signature: Arc<Signature>,
}

pub fn decode(
    types: &impl Types,
    handle: Handle,
    representation: Representation,
) -> Result<Decoded> {
    let external = representation == Representation::External32;
    let mut decoder = Decoder { types, external, known: HashMap::new(), borrowed: Vec::new() };
    let layout = decoder.layout_of(handle);
    decoder.borrowed.iter().for_each(|&part| types.release(part));
    let Layout { pieces, signature, extent, .. } = layout?;
    Ok(Decoded { tiling: Arc::new(Tiling::of(pieces, extent)), signature })
}

fn unusable(why: impl Display) -> Error {
    Error::new(Kind::Io, format!("cannot use the datatype: {why}"))
}

fn product(a: i64, b: i64) -> Result<i64> {
    a.checked_mul(b).ok_or_else(|| unusable(TooLarge::Bytes))
}

/// A lower and an upper bound. Those that were set override those that follow from data.
#[derive(Clone, Copy)]
struct Bounds {
    lower: i128,
    upper: i128,
    set: bool,
}

#[derive(Clone, Default)]
struct Layout {
    pieces: Pieces,
    extent: i64,
    /// These two are needed only for `external32`.
    bounds: Option<Bounds>,
    signature: Arc<Signature>,
}

impl Layout {
    /// Appends `count` copies of `part`, the first at `offset` and each `stride` after the last.
    fn append(&mut self, part: &Layout, offset: i64, count: i64, stride: i64) -> Result<()> {
        if count <= 0 {
            return Ok(());
        }
        self.pieces.append(&part.pieces, offset, count as u64, stride).map_err(unusable)?;
        if !part.signature.is_empty() {
            Arc::make_mut(&mut self.signature).append(&part.signature, count as u64);
        }
        let Some(Bounds { lower, upper, set }) = part.bounds else { return Ok(()) };
        let span = product(stride, count - 1)? as i128;
        let (lower, upper) =
            (offset as i128 + lower + span.min(0), offset as i128 + upper + span.max(0));
        self.bounds = Some(match self.bounds {
            Some(old) if old.set == set => {
                Bounds { lower: lower.min(old.lower), upper: upper.max(old.upper), set }
            }
            Some(old) if old.set => old,
            _ => Bounds { lower, upper, set },
        });
        Ok(())
    }

    fn repeated(&self, offset: i64, count: i64, stride: i64) -> Result<Layout> {
        let mut whole = Layout::default();
        whole.append(self, offset, count, stride)?;
        Ok(whole)
    }

    fn resized(self, lower: i64, extent: i64) -> Layout {
        let (lower, upper) = (lower as i128, lower as i128 + extent as i128);
        Layout { bounds: Some(Bounds { lower, upper, set: true }), ..self }
    }
}

/// Hands out a constructor's arguments in the order of its declaration. A large-count constructor
/// has its counts and addresses in one list; otherwise counts are among the integers.
struct Arguments<'a> {
    integers: &'a [i32],
    addresses: &'a [isize],
    large_counts: Option<&'a [i64]>,
}

/// Some of a constructor's arguments. They may be millions, so they are not copied.
#[derive(Clone, Copy)]
enum List<'a> {
    Integers(&'a [i32]),
    Addresses(&'a [isize]),
    LargeCounts(&'a [i64]),
}

impl List<'_> {
    #[inline]
    fn at(self, index: usize) -> i64 {
        match self {
            List::Integers(list) => list[index].into(),
            List::Addresses(list) => list[index] as i64,
            List::LargeCounts(list) => list[index],
        }
    }
}

/// The next `len` values of `list`.
fn take<'a, T>(list: &mut &'a [T], len: i64) -> Result<&'a [T]> {
    list.split_off(..len as usize).ok_or_else(|| unusable("MPI reports too few of its arguments"))
}

impl<'a> Arguments<'a> {
    fn integers(&mut self, len: i64) -> Result<List<'a>> {
        take(&mut self.integers, len).map(List::Integers)
    }

    fn counts(&mut self, len: i64) -> Result<List<'a>> {
        match &mut self.large_counts {
            Some(list) => take(list, len).map(List::LargeCounts),
            None => self.integers(len),
        }
    }

    fn addresses(&mut self, len: i64) -> Result<List<'a>> {
        match &mut self.large_counts {
            Some(list) => take(list, len).map(List::LargeCounts),
            None => take(&mut self.addresses, len).map(List::Addresses),
        }
    }

    fn integer(&mut self) -> Result<i64> {
        Ok(self.integers(1)?.at(0))
    }

    fn count(&mut self) -> Result<i64> {
        Ok(self.counts(1)?.at(0))
    }

    /// Displacements, and the bytes that each counts: `unit`, or else one.
    fn displacements(&mut self, len: i64, unit: Option<i64>) -> Result<(List<'a>, i64)> {
        let list = if unit.is_some() { self.counts(len) } else { self.addresses(len) };
        Ok((list?, unit.unwrap_or(1)))
    }
}

struct Decoder<'a, T> {
    types: &'a T,
    external: bool,
    /// A struct may name one type many times.
    known: HashMap<Handle, Rc<Layout>>,
    /// Released only at the end, so that no handle in `known` is given to another type.
    borrowed: Vec<Handle>,
}

impl<T: Types> Decoder<'_, T> {
    fn layout_of(&mut self, handle: Handle) -> Result<Layout> {
        let (mut layout, extent) = match self.types.describe(handle)? {
            Description::Predefined { fields, extent } => (self.predefined(&fields)?, extent),
            Description::Derived { contents, extent } => {
                self.borrowed.extend(&contents.types);
                (self.derived(&contents)?, extent)
            }
        };
        layout.extent = match layout.bounds {
            _ if !self.external => extent,
            None => 0,
            Some(Bounds { lower, upper, .. }) => {
                (upper - lower).try_into().map_err(|_| unusable(TooLarge::Bytes))?
            }
        };
        Ok(layout)
    }

    fn part(&mut self, handle: Handle) -> Result<Rc<Layout>> {
        if let Some(known) = self.known.get(&handle) {
            return Ok(known.clone());
        }
        let layout = Rc::new(self.layout_of(handle)?);
        self.known.insert(handle, layout.clone());
        Ok(layout)
    }

    fn predefined(&self, fields: &[Field]) -> Result<Layout> {
        let (mut layout, mut end) = (Layout::default(), 0);
        for &Field { offset, scalar } in fields {
            if self.external && scalar.encoding == Encoding::Unknown {
                return Err(unusable("one of its predefined types has no external32 form here"));
            }
            let (offset, len) =
                if self.external { (end, scalar.external) } else { (offset, scalar.native) };
            layout.pieces.append(&Pieces::run(len), offset, 1, 0).map_err(unusable)?;
            end = offset + i64::from(len);
        }
        if self.external {
            layout.bounds = Some(Bounds { lower: 0, upper: end.into(), set: false });
            layout.signature = Arc::new(Signature::of(fields.iter().map(|field| field.scalar)));
        }
        Ok(layout)
    }

    fn derived(&mut self, contents: &Contents) -> Result<Layout> {
        use Combiner::*;
        let Contents { combiner, integers, addresses, large_counts, types } = contents;
        let large_counts = Some(&large_counts[..]).filter(|list| !list.is_empty());
        let mut arguments = Arguments { integers, addresses, large_counts };
        // Only a struct can be made of no type, and it is then empty.
        let Some(&first) = types.first() else { return Ok(Layout::default()) };
        let old = self.part(first)?;
        let unit = matches!(combiner, Vector | Indexed | IndexedBlock).then_some(old.extent);
        match combiner {
            Dup => old.repeated(0, 1, 0),
            Contiguous => old.repeated(0, arguments.count()?, old.extent),
            Vector | Hvector => {
                let (count, len) = (arguments.count()?, arguments.count()?);
                let (stride, unit) = arguments.displacements(1, unit)?;
                let stride = product(stride.at(0), unit)?;
                old.repeated(0, len, old.extent)?.repeated(0, count, stride)
            }
            Indexed | Hindexed | IndexedBlock | HindexedBlock | Struct => {
                let count = arguments.count()?;
                let one_len = matches!(combiner, IndexedBlock | HindexedBlock);
                let lens = arguments.counts(if one_len { 1 } else { count })?;
                let (offsets, unit) = arguments.displacements(count, unit)?;
                let blocks = (0..count as usize)
                    .map(|at| (offsets.at(at), lens.at(if one_len { 0 } else { at })));
                let is_plain = !self.external && types.iter().all(|&other| other == first);
                if is_plain && old.pieces.as_run().is_some_and(|len| len as i64 == old.extent) {
                    // What saturates is refused as too large.
                    let list = blocks
                        .map(|(at, len)| (at.saturating_mul(unit), len.saturating_mul(old.extent)));
                    return Ok(Layout {
                        pieces: Pieces::listed(list).map_err(unusable)?,
                        ..Layout::default()
                    });
                }
                let (mut whole, mut old) = (Layout::default(), old);
                for (index, (offset, len)) in blocks.enumerate() {
                    if let Some(&own) = types.get(index) {
                        old = self.part(own)?;
                    }
                    whole.append(&old, product(offset, unit)?, len, old.extent)?;
                }
                Ok(whole)
            }
            Subarray => array(&old, subarray(&mut arguments, self.types.symbols())?),
            Darray => array(&old, darray(&mut arguments, self.types.symbols())?),
            Resized => {
                let bounds = arguments.addresses(2)?;
                Ok(Layout::clone(&old).resized(bounds.at(0), bounds.at(1)))
            }
        }
    }
}

/// The indices that an array type takes in one dimension of `size`: blocks of `len`, the first at
/// `start` and each `step` after the last, as far as the dimension goes.
struct Axis {
    size: i64,
    start: i64,
    len: i64,
    step: i64,
}

/// The axes, with the one that varies fastest first.
fn fastest_first(mut axes: Vec<Axis>, order: i64, symbols: Symbols) -> Vec<Axis> {
    if order == i64::from(symbols.order_c) {
        axes.reverse();
    }
    axes
}

fn subarray(arguments: &mut Arguments<'_>, symbols: Symbols) -> Result<Vec<Axis>> {
    let dimensions = arguments.integer()?;
    let sizes = arguments.counts(dimensions)?;
    let (lens, starts) = (arguments.counts(dimensions)?, arguments.counts(dimensions)?);
    let axis = |at: usize| Axis {
        size: sizes.at(at),
        start: starts.at(at),
        len: lens.at(at),
        step: sizes.at(at),
    };
    Ok(fastest_first((0..dimensions as usize).map(axis).collect(), arguments.integer()?, symbols))
}

fn darray(arguments: &mut Arguments<'_>, symbols: Symbols) -> Result<Vec<Axis>> {
    let (mut processes, rank) = (arguments.integer()?, arguments.integer()?);
    let dimensions = arguments.integer()?;
    let (sizes, kinds) = (arguments.counts(dimensions)?, arguments.integers(dimensions)?);
    let (lens, grid) = (arguments.integers(dimensions)?, arguments.integers(dimensions)?);
    let mut axes = Vec::new();
    for at in 0..dimensions as usize {
        // The grid of processes is in row-major order, whatever the array's is.
        let (size, across) = (sizes.at(at), grid.at(at).max(1));
        processes = (processes / across).max(1);
        let place = rank / processes % across;
        let given = Some(lens.at(at)).filter(|&len| len != i64::from(symbols.default_argument));
        let len = match kinds.at(at) as i32 {
            kind if kind == symbols.distribute_cyclic => given.unwrap_or(1),
            kind => given
                .filter(|_| kind == symbols.distribute_block)
                .unwrap_or((size + across - 1) / across),
        };
        axes.push(Axis { size, start: product(place, len)?, len, step: product(across, len)? });
    }
    Ok(fastest_first(axes, arguments.integer()?, symbols))
}

fn array(element: &Layout, axes: Vec<Axis>) -> Result<Layout> {
    let (mut inner, mut unit) = (element.clone(), element.extent);
    for Axis { size, start, len, step } in axes {
        let mut outer = Layout::default();
        if len > 0 && start < size {
            let whole_blocks =
                if start + len <= size { (size - start - len) / step + 1 } else { 0 };
            let rest = start + whole_blocks * step;
            if whole_blocks > 0 {
                let block = inner.repeated(0, len, unit)?;
                outer.append(&block, product(start, unit)?, whole_blocks, product(step, unit)?)?;
            }
            outer.append(&inner, product(rest.min(size), unit)?, size - rest, unit)?;
        }
        (inner, unit) = (outer, product(unit, size)?);
    }
    Ok(inner.resized(0, unit))
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::Combiner::*;
    use super::*;
    use crate::mpi::{Datatype, Scalar};

    const SYMBOLS: Symbols =
        Symbols { order_c: 7, distribute_block: 11, distribute_cyclic: 12, default_argument: -9 };

    /// An MPI whose handles are places in a list.
    #[derive(Default)]
    struct Listed {
        types: RefCell<Vec<Description>>,
        lent: Cell<usize>,
    }

    impl Listed {
        fn add(&self, description: Description) -> Handle {
            self.types.borrow_mut().push(description);
            self.types.borrow().len() as Handle - 1
        }

        fn scalar(&self, native: u32, external: u32, encoding: Encoding) -> Handle {
            let fields = vec![Field { offset: 0, scalar: Scalar { native, external, encoding } }];
            self.add(Description::Predefined { fields, extent: native.into() })
        }

        fn long(&self) -> Handle {
            self.scalar(8, 4, Encoding::Signed)
        }

        fn derive(
            &self,
            combiner: Combiner,
            (integers, addresses, large_counts): (&[i32], &[isize], &[i64]),
            types: &[Handle],
            extent: i64,
        ) -> Handle {
            let contents = Contents {
                combiner,
                integers: integers.into(),
                addresses: addresses.into(),
                large_counts: large_counts.into(),
                types: types.into(),
            };
            self.add(Description::Derived { contents, extent })
        }

        /// The rows in memory, and those in an `external32` file.
        fn rows(&self, handle: Handle) -> [String; 2] {
            let rows = [Representation::Native, Representation::External32]
                .map(|each| decode(self, handle, each).unwrap().tiling.to_string());
            assert_eq!(self.lent.get(), 0, "handles were not released");
            rows
        }
    }

    impl Types for Listed {
        fn describe(&self, datatype: Handle) -> Result<Description> {
            let description = self.types.borrow()[datatype as usize].clone();
            if let Description::Derived { contents, .. } = &description {
                self.lent.set(self.lent.get() + contents.types.len());
            }
            Ok(description)
        }

        fn release(&self, _: Handle) {
            self.lent.set(self.lent.get() - 1);
        }

        fn symbols(&self) -> Symbols {
            SYMBOLS
        }

        fn attached(&self, _: Handle) -> Option<Arc<Datatype>> {
            None
        }

        fn attach(&self, _: Handle, _: Arc<Datatype>) {}
    }

    #[test]
    fn vector_of_more_blocks_than_an_int_counts_is_one_row() {
        let mpi = Listed::default();
        let blocks = 5_000_000_000;
        let vector =
            mpi.derive(Vector, (&[], &[], &[blocks, 2, 3]), &[mpi.long()], blocks * 24 - 8);
        assert_eq!(
            mpi.rows(vector),
            ["119999999992 0,16,24,5000000000", "59999999996 0,8,12,5000000000"]
        );
    }

    #[test]
    fn blocks_of_a_resized_type_keep_its_gaps_and_its_extent_in_bytes() {
        let mpi = Listed::default();
        let record = mpi.derive(Resized, (&[], &[0, 20], &[]), &[mpi.long()], 20);
        let chosen = mpi.derive(Indexed, (&[3, 2, 0, 1, 1, 4, 9], &[], &[]), &[record], 180);
        assert_eq!(mpi.rows(chosen), ["180 20,8,20,2 180,8,0,1", "180 20,4,20,2 180,4,0,1"]);
    }

    #[test]
    fn external_struct_has_no_padding_at_its_end() {
        let mpi = Listed::default();
        let fields = [mpi.long(), mpi.scalar(1, 1, Encoding::Unsigned)];
        let record = mpi.derive(Struct, (&[2, 1, 1], &[0, 8], &[]), &fields, 16);
        assert_eq!(mpi.rows(record), ["16 0,9,0,1", "9 0,4,0,1 8,1,0,1"]);
    }

    #[test]
    fn cyclic_darray_ends_in_a_short_block() {
        let mpi = Listed::default();
        let arguments = [2, 1, 1, 11, SYMBOLS.distribute_cyclic, 2, 2, SYMBOLS.order_c];
        let share = mpi.derive(Darray, (&arguments, &[], &[]), &[mpi.long()], 88);
        assert_eq!(mpi.rows(share), ["88 16,16,32,2 80,8,0,1", "44 8,8,16,2 40,4,0,1"]);
    }

    #[test]
    fn type_without_an_external_form_is_refused_only_there() {
        let mpi = Listed::default();
        let odd = mpi.scalar(16, 16, Encoding::Unknown);
        let three = mpi.derive(Contiguous, (&[3], &[], &[]), &[odd], 48);
        assert!(decode(&mpi, three, Representation::Native).is_ok());
        let error = decode(&mpi, three, Representation::External32).err().unwrap();
        assert!(error.message.contains("no external32 form"), "{error}");
        assert_eq!(mpi.lent.get(), 0);
    }
}
