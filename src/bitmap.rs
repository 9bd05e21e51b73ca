//! Ranges of bits in a row of words.

use std::ops::Range;

/// Sets the bits in `range`, and returns how many were not set before.
pub fn set(words: &mut [u64], range: Range<usize>) -> u32 {
    let (first, last) = (range.start / 64, (range.end - 1) / 64);
    let (head, tail) = (!0u64 << (range.start % 64), !0u64 >> (63 - (range.end - 1) % 64));
    let set_word = |word: &mut u64, mask: u64| {
        let added = mask & !*word;
        *word |= mask;
        if added == !0 { 64 } else { added.count_ones() }
    };
    if first == last {
        return set_word(&mut words[first], head & tail);
    }
    let middle: u32 = words[first + 1..last].iter_mut().map(|word| set_word(word, !0)).sum();
    set_word(&mut words[first], head) + middle + set_word(&mut words[last], tail)
}

/// The first bit in `range` that equals `wanted`, or the end of `range`.
fn find(words: &[u64], range: Range<usize>, wanted: bool) -> usize {
    let mut at = range.start;
    while at < range.end {
        let word = if wanted { words[at / 64] } else { !words[at / 64] } >> (at % 64);
        if word != 0 {
            return range.end.min(at + word.trailing_zeros() as usize);
        }
        at = (at / 64 + 1) * 64;
    }
    range.end
}

/// The runs of set bits in `range`.
pub fn runs(words: &[u64], mut range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = find(words, range.clone(), true);
        range.start = find(words, start..range.end, false);
        (start < range.start).then_some(start..range.start)
    })
}
