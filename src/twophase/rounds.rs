//! Takes the ranks through a collective call, a window of the file at a time.

use crate::cluster::Partition;
use crate::comm::Team;
use crate::extent::Extent;
use crate::store::Grain;

/// Pieces that start this close together on average are read faster with their gaps.
const CLOSE_STEP: u64 = 32 << 10;

/// What one rank brings to a call.
pub struct Offer {
    /// From the first byte that it asks for to the last.
    pub reach: Extent,
    pub bytes: u64,
    pub mean_piece: u64,
    /// How much of the file its node would take in a round.
    pub window: u64,
    /// Whether its reads go through the cache.
    pub caches: bool,
    /// Whether it could leave the shipping of a write until after the call.
    pub defers: bool,
    /// The picoseconds that its node would leave between reads, for each byte.
    pub pace: u64,
    /// It would fill the gaps between written pieces that start at most this far apart.
    pub filled_step: u64,
}

/// What all ranks ask for in one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Survey {
    pub reach: Extent,
    /// Whether some rank starts before the previous one ends. This is ROMIO's test, so that
    /// `automatic` means the same here.
    pub interleaved: bool,
    /// Whether they seem to want at least half of `reach` between them, or pieces all over it.
    pub dense: bool,
    /// The least of the ranks' mean piece lengths.
    pub piece: u64,
    pub all_cache: bool,
    pub all_defer: bool,
    /// The longest of the nodes' paces.
    pub pace: u64,
    /// The widest of the ranks'.
    pub filled_step: u64,
    /// Whether they seem to leave gaps in `reach`, but of less than half of it.
    pub has_few_gaps: bool,
    /// The bytes of each rank, if all have as many.
    pub each_has: Option<u64>,
    /// How much of the file a round takes.
    window: u64,
}

impl Survey {
    /// The same, with each round cut into `parts`, of at least `window` bytes.
    pub fn in_rounds_of(self, window: u64, parts: u64) -> Survey {
        Survey { window: (self.window / parts).max(window), ..self }
    }
}

fn interleaves(previous: Extent, this: Extent) -> bool {
    !previous.is_empty() && !this.is_empty() && this.offset + 1 < previous.end()
}

/// A stretch of up to `size` bytes that starts at or just before `offset`. Where stripes are too
/// large for that, it is aligned to `block`.
fn window_at(grains: &[Grain], offset: u64, size: u64, block: u64) -> Extent {
    let next = grains.partition_point(|grain| grain.start <= offset);
    let (grain, end) = (grains[next - 1], grains.get(next).map_or(u64::MAX, |it| it.start));
    let (origin, unit) =
        if grain.unit <= size / 2 { (grain.origin(), grain.unit) } else { (0, block) };
    let start = offset - (offset - origin) % unit;
    Extent::between(start, end.min(start + size - size % unit))
}

pub struct Rounds {
    pub grains: Vec<Grain>,
    pub block: u64,
}

impl Rounds {
    /// Collective.
    pub fn survey(&self, team: &Team, offer: Offer) -> Survey {
        let reach = if offer.reach.is_empty() { Extent::default() } else { offer.reach };
        // The reduction finds the largest of each, so these go as their distance from the limit.
        let flip = |value: u64| Extent::LIMIT - value;
        let start = if reach.is_empty() { 0 } else { flip(reach.offset) };
        let window = if team.node.is_leader() { flip(offer.window) } else { 0 };
        let piece = if reach.is_empty() { 0 } else { flip(offer.mean_piece) };
        let (most, least) = (offer.bytes, flip(offer.bytes));
        let [uncached, prompt] = [offer.caches, offer.defers].map(|can| u64::from(!can));
        let (end, Offer { pace, filled_step: step, .. }) = (reach.end(), offer);
        let mine = [start, end, window, most, least, piece, uncached, prompt, pace, step];
        let ([start, end, window, most, least, piece, uncached, prompt, pace, step], interleaved) =
            team.compare(mine, reach, interleaves);
        let reach = Extent::between(flip(start), end);
        let ranks = team.comm.size() as u64;
        let bytes = most.midpoint(flip(least)).saturating_mul(ranks);
        Survey {
            reach,
            interleaved,
            dense: bytes >= reach.len / 2 || bytes / flip(piece).max(1) >= reach.len / CLOSE_STEP,
            has_few_gaps: most.saturating_mul(ranks) > reach.len / 8 * 5
                && flip(least).saturating_mul(ranks) < reach.len,
            piece: flip(piece),
            all_cache: uncached == 0,
            all_defer: prompt == 0,
            pace,
            filled_step: step,
            each_has: (most == flip(least)).then_some(most),
            window: flip(window).saturating_mul(team.node.aggregators.len() as u64).min(1 << 39),
        }
    }

    /// Keeps the ranks in step, so that a block's pieces all arrive in the same round. Stretches
    /// that nobody wants are skipped. `round` handles this rank's pieces before the window's end,
    /// and returns where its next piece starts. Collective.
    pub fn run(
        &self,
        team: &Team,
        partition: &Partition,
        survey: Survey,
        mut round: impl FnMut(Extent) -> Option<u64>,
    ) {
        let mut next = Some(survey.reach.offset).filter(|_| !survey.reach.is_empty());
        while let Some(offset) = next {
            let size = partition.round_at(offset, survey.window).max(self.block);
            let window = window_at(&self.grains, offset, size, self.block);
            if window.end() >= survey.reach.end() {
                round(Extent::between(window.offset, Extent::LIMIT));
                return;
            }
            next = team.lowest(round(window));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_start_on_a_round_or_else_on_a_block() {
        let grains =
            [(0, 30), (200, 500), (350, 40)].map(|(start, unit)| Grain::assumed(start, unit));
        let windows = [65, 170, 301, 400].map(|offset| window_at(&grains, offset, 100, 8).range());
        assert_eq!(windows, [60..150, 150..200, 296..350, 390..470]);
    }
}
