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
fn runs(words: &[u64], mut range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = find(words, range.clone(), true);
        range.start = find(words, start..range.end, false);
        (start < range.start).then_some(start..range.start)
    })
}

/// Marks `bytes` in `words`, where a bit stands for 2^`grain` bytes, and returns how many are new.
/// The grain gets finer only if it must, so rows of doubles touch an eighth of the words or fewer.
/// There are words for one bit a byte, and those in use at the present grain have been cleared.
pub fn mark(words: &mut [u64], grain: &mut u32, bytes: Range<usize>) -> u32 {
    let needed = (bytes.start | bytes.end).trailing_zeros();
    if needed < *grain {
        let before: Vec<_> = marked(words, *grain, 0..64 * words.len()).collect();
        *grain = needed;
        clear(words, needed);
        before.into_iter().for_each(|run| _ = set(words, run.start >> needed..run.end >> needed));
    }
    set(words, bytes.start >> *grain..bytes.end >> *grain) << *grain
}

/// Clears the words that are in use at `grain`.
pub fn clear(words: &mut [u64], grain: u32) {
    let used = words.len().div_ceil(1 << grain);
    words[..used].fill(0);
}

/// The runs of marked bytes among `bytes`.
pub fn marked(
    words: &[u64],
    grain: u32,
    bytes: Range<usize>,
) -> impl Iterator<Item = Range<usize>> {
    runs(words, bytes.start >> grain..bytes.end.div_ceil(1 << grain))
        .map(move |run| bytes.start.max(run.start << grain)..bytes.end.min(run.end << grain))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn bitmap_matches_a_list_of_flags(
            ranges in prop::collection::vec((0..256usize, 1..200usize, 0..6), 0..8),
            from in 0..250usize,
        ) {
            let (mut words, mut grain, mut flags) = ([!0; 4], 5, [false; 256]);
            super::clear(&mut words, grain);
            for (start, len, alignment) in ranges {
                let end = 256.min(start + len).next_multiple_of(1usize << alignment);
                let range = start >> alignment << alignment..end;
                let added = flags[range.clone()].iter().filter(|&&flag| !flag).count();
                flags[range.clone()].fill(true);
                prop_assert_eq!(super::mark(&mut words, &mut grain, range) as usize, added);
            }
            let found: Vec<usize> = super::marked(&words, grain, from..250).flatten().collect();
            prop_assert_eq!(found, (from..250).filter(|&bit| flags[bit]).collect::<Vec<_>>());
        }
    }
}
