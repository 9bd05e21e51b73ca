//! Shares out flash that is too small for every region to have its best stripes.

/// One way to lay out a region.
#[derive(Clone, Copy)]
pub struct Choice {
    pub seconds: f64,
    pub flash_bytes: u64,
}

/// For each region, the index of one of its choices, such that all fit in `room`. Every region
/// must have a choice without flash. Flash goes to wherever a byte of it saves the most time.
pub fn fit(regions: &[Vec<Choice>], room: u64) -> Vec<usize> {
    let frugal = |choices: &Vec<Choice>| {
        let without = choices.iter().enumerate().filter(|(_, choice)| choice.flash_bytes == 0);
        without.min_by(|a, b| a.1.seconds.total_cmp(&b.1.seconds)).expect("the disks alone").0
    };
    let (mut chosen, mut left): (Vec<usize>, _) = (regions.iter().map(frugal).collect(), room);
    loop {
        let mut best: Option<(f64, usize, usize)> = None;
        for (region, choices) in regions.iter().enumerate() {
            let now = choices[chosen[region]];
            for (index, next) in choices.iter().enumerate() {
                let more = next.flash_bytes.saturating_sub(now.flash_bytes);
                let worth = (now.seconds - next.seconds) / more.max(1) as f64;
                if more <= left && worth > best.map_or(0.0, |(worth, ..)| worth) {
                    best = Some((worth, region, index));
                }
            }
        }
        let Some((_, region, index)) = best else { return chosen };
        let before = std::mem::replace(&mut chosen[region], index);
        left = left + regions[region][before].flash_bytes - regions[region][index].flash_bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flash_goes_first_to_the_region_that_gains_most_by_it() {
        let choices = |pairs: [(f64, u64); 3]| {
            pairs.map(|(seconds, flash_bytes)| Choice { seconds, flash_bytes }).to_vec()
        };
        let regions = [
            choices([(3.0, 100), (4.0, 50), (6.0, 0)]),
            choices([(1.0, 100), (9.0, 50), (20.0, 0)]),
        ];
        let chosen = [0, 60, 100, 199, 200].map(|room| fit(&regions, room));
        assert_eq!(chosen, [[2, 2], [2, 1], [2, 0], [1, 0], [0, 0]]);
    }
}
