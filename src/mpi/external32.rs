//! Conversion between the program's memory and `external32`: big-endian, in the standard's sizes.

use std::ops::ControlFlow;
use std::ptr::with_exposed_provenance_mut;
use std::sync::Arc;

use crate::request::Strided;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Signed,
    /// Also characters, truth values, and IEEE numbers of the same size on both sides.
    Unsigned,
    /// x87's 80 bits in memory, and IEEE's 128 in the file.
    Extended,
    /// It has no external form.
    Unknown,
}

/// One number. The sizes are in bytes, and at most 16 if the encoding is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scalar {
    pub native: u32,
    pub external: u32,
    pub encoding: Encoding,
}

#[derive(Clone)]
enum Item {
    Scalar(Scalar),
    Group(Arc<Signature>),
}

/// The scalars of a datatype in their order, as items with their counts.
#[derive(Clone, Default)]
pub struct Signature(Vec<(Item, u64)>);

impl Signature {
    pub fn of(scalars: impl IntoIterator<Item = Scalar>) -> Signature {
        let mut signature = Signature::default();
        scalars.into_iter().for_each(|scalar| signature.push(Item::Scalar(scalar), 1));
        signature
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn append(&mut self, part: &Arc<Signature>, count: u64) {
        match &part.0[..] {
            [(item, own)] => self.push(item.clone(), own * count),
            _ => self.push(Item::Group(part.clone()), count),
        }
    }

    fn push(&mut self, item: Item, count: u64) {
        match (self.0.last_mut(), &item) {
            (Some((Item::Scalar(last), total)), Item::Scalar(new)) if last == new => {
                *total += count
            }
            (Some((Item::Group(last), total)), Item::Group(new)) if Arc::ptr_eq(last, new) => {
                *total += count;
            }
            _ => self.0.push((item, count)),
        }
    }

    /// Visits the runs of equal scalars in `times` copies.
    fn visit(
        &self,
        times: u64,
        visitor: &mut impl FnMut(Scalar, u64) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut once = |item: &Item, count| match item {
            Item::Scalar(scalar) => visitor(*scalar, count),
            Item::Group(group) => group.visit(count, visitor),
        };
        match &self.0[..] {
            [] => ControlFlow::Continue(()),
            [(item, count)] => once(item, count.saturating_mul(times)),
            items => (0..times)
                .try_for_each(|_| items.iter().try_for_each(|(item, count)| once(item, *count))),
        }
    }

    /// Pairs each unbroken run of equal scalars in `memory` with its range among `external_len`
    /// bytes, for as many whole scalars as both have. Returns the bytes of memory that it passed.
    fn pair(
        &self,
        memory: &Strided,
        external_len: usize,
        mut convert: impl FnMut(Scalar, *mut [u8], std::ops::Range<usize>),
    ) -> u64 {
        let (mut cursor, mut done, mut passed) = (memory.cursor(), 0, 0);
        let _ = self.visit(u64::MAX, &mut |scalar, mut count| {
            let (native, external) = (scalar.native as usize, scalar.external as usize);
            while count > 0 {
                let Some(piece) = cursor.peek() else { return ControlFlow::Break(()) };
                let room = (piece.len as usize / native).min((external_len - done) / external);
                let scalars = room.min(count as usize);
                if scalars == 0 {
                    return ControlFlow::Break(());
                }
                let start = with_exposed_provenance_mut(piece.offset as usize);
                let run = std::ptr::slice_from_raw_parts_mut(start, scalars * native);
                convert(scalar, run, done..done + scalars * external);
                cursor.advance(run.len() as u64);
                (done, passed) = (done + scalars * external, passed + run.len() as u64);
                count -= scalars as u64;
            }
            ControlFlow::Continue(())
        });
        passed
    }

    /// Fills `external` from `memory`, which holds copies of this signature. Returns the bytes of
    /// memory that it took.
    ///
    /// # Safety
    /// Every address in `memory` must be readable.
    pub unsafe fn encode(&self, memory: &Strided, external: &mut [u8]) -> u64 {
        self.pair(memory, external.len(), |scalar, run, range| {
            // SAFETY: the caller vouches for the addresses.
            scalar.encode(unsafe { &*run }, &mut external[range]);
        })
    }

    /// Puts the whole scalars of `external` into `memory`, and returns the bytes that they fill.
    ///
    /// # Safety
    /// Every address in `memory` must be writable.
    pub unsafe fn decode(&self, external: &[u8], memory: &Strided) -> u64 {
        self.pair(memory, external.len(), |scalar, run, range| {
            // SAFETY: the caller vouches for the addresses.
            scalar.decode(&external[range], unsafe { &mut *run });
        })
    }
}

/// Copies numbers of `N` bytes, between this machine's byte order and big-endian.
fn reorder<const N: usize>(from: &[u8], to: &mut [u8]) {
    for (from, to) in from.as_chunks::<N>().0.iter().zip(to.as_chunks_mut::<N>().0) {
        *to = *from;
        if cfg!(target_endian = "little") {
            to.reverse();
        }
    }
}

const NATIVE_IS_BIG: bool = cfg!(target_endian = "big");

fn load(bytes: &[u8], big_endian: bool, signed: bool) -> u128 {
    let shift_in = |value: u128, byte: &u8| value << 8 | u128::from(*byte);
    let value =
        if big_endian { bytes.iter().fold(0, shift_in) } else { bytes.iter().rfold(0, shift_in) };
    let spare = 128 - 8 * bytes.len();
    if signed { ((value << spare) as i128 >> spare) as u128 } else { value }
}

/// Keeps the low bytes, as the standard says for an integer that is narrowed.
fn store(value: u128, bytes: &mut [u8], big_endian: bool) {
    bytes.copy_from_slice(&value.to_le_bytes()[..bytes.len()]);
    if big_endian {
        bytes.reverse();
    }
}

impl Scalar {
    fn encode(self, native: &[u8], external: &mut [u8]) {
        let sizes = [self.native, self.external];
        self.convert(native, external, sizes, [NATIVE_IS_BIG, true], quadruple_of);
    }

    fn decode(self, external: &[u8], native: &mut [u8]) {
        let sizes = [self.external, self.native];
        self.convert(external, native, sizes, [true, NATIVE_IS_BIG], extended_of);
    }

    /// Each pair describes `from`, then `to`.
    fn convert(
        self,
        from: &[u8],
        to: &mut [u8],
        sizes: [u32; 2],
        big_endian: [bool; 2],
        reformat: fn(u128) -> u128,
    ) {
        match sizes {
            [1, 1] => to.copy_from_slice(from),
            [2, 2] => reorder::<2>(from, to),
            [4, 4] => reorder::<4>(from, to),
            [8, 8] => reorder::<8>(from, to),
            _ => {
                let [from_size, to_size] = sizes.map(|size| size as usize);
                for (from, to) in from.chunks_exact(from_size).zip(to.chunks_exact_mut(to_size)) {
                    let value = load(from, big_endian[0], self.encoding == Encoding::Signed);
                    let extended = self.encoding == Encoding::Extended;
                    store(if extended { reformat(value) } else { value }, to, big_endian[1]);
                }
            }
        }
    }
}

// Both formats have a sign and the same 15 bits of exponent. Below those, x87 has an explicit
// integer bit and 63 bits of fraction, and IEEE has 112 bits of fraction.
const EXPONENT: u128 = 0x7fff;
const INTEGER_BIT: u128 = 1 << 63;
const EXTRA_BITS: u32 = 112 - 63;

fn quadruple_of(extended: u128) -> u128 {
    (extended >> 64 & 0xffff) << 112 | (extended & (INTEGER_BIT - 1)) << EXTRA_BITS
}

/// Rounds to the nearest, and to even at a tie.
fn extended_of(quadruple: u128) -> u128 {
    let (sign, magnitude) = (quadruple >> 127, quadruple & u128::MAX >> 1);
    let kept = magnitude >> EXTRA_BITS;
    let rounded = if magnitude > EXPONENT << 112 {
        // A NaN must not become infinite by losing its low bits.
        if kept & (INTEGER_BIT - 1) == 0 { kept | INTEGER_BIT >> 1 } else { kept }
    } else {
        (magnitude + (1 << (EXTRA_BITS - 1)) - 1 + (kept & 1)) >> EXTRA_BITS
    };
    let (exponent, fraction) = (rounded >> 63, rounded & (INTEGER_BIT - 1));
    sign << 79 | exponent << 64 | if exponent == 0 { 0 } else { INTEGER_BIT } | fraction
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::extent::Extent;

    const LONG: Scalar = Scalar { native: 8, external: 4, encoding: Encoding::Signed };
    const WCHAR: Scalar = Scalar { native: 4, external: 2, encoding: Encoding::Unsigned };

    fn place_of(bytes: &mut [u8]) -> Strided {
        let address = bytes.as_mut_ptr().expose_provenance() as u64;
        Strided::contiguous(Extent::new(address, bytes.len() as u64))
    }

    #[test]
    fn narrowed_integers_keep_their_sign_and_a_cut_one_is_left_out() {
        let signature = Signature::of([LONG, WCHAR]);
        let record = [&(-2i64).to_ne_bytes()[..], &0xfeedu32.to_ne_bytes()].concat();
        let (mut native, mut external, mut back) = (record.repeat(2), [0; 12], [0x55; 24]);
        // SAFETY: both places are live buffers.
        let passed = unsafe {
            signature.encode(&place_of(&mut native), &mut external);
            signature.decode(&external[..11], &place_of(&mut back))
        };
        assert_eq!(external[..], [0xff, 0xff, 0xff, 0xfe, 0xfe, 0xed].repeat(2));
        assert_eq!((passed, &back[..20], &back[20..]), (20, &native[..20], &[0x55; 4][..]));
    }

    #[test]
    fn extended_numbers_survive_and_finer_ones_round_to_even() {
        let (one, infinity) = (0x3fff_8000_0000_0000_0000, 0x7fff_8000_0000_0000_0000);
        let half = 1 << (EXTRA_BITS - 1);
        assert_eq!(quadruple_of(one), 0x3fff << 112);
        for value in [0, 1, 1 << 79, one, one + 1, infinity, infinity + 1, infinity | 1 << 79] {
            assert_eq!(extended_of(quadruple_of(value)), value);
        }
        assert_eq!(extended_of(quadruple_of(one) + half), one);
        assert_eq!(extended_of(quadruple_of(one) + half + 1), one + 1);
        assert_eq!(extended_of(quadruple_of(one + 1) + half), one + 2);
        assert_eq!(extended_of(quadruple_of(one) - 1), one);
        assert_eq!(extended_of(quadruple_of(infinity) + 1), infinity | 1 << 62);
    }
}
