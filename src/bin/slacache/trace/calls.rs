//! Puts an open's requests in order, and finds its collective calls. Pure.

use hashbrown::{HashMap, HashSet};
use slacache::extent::Extent;

use super::{COLLECTIVE_BUFFER, Open, Request};

pub const INFERRED: &str = "The trace does not mark collective calls. Consecutive requests of \
    different ranks count as one if they ask for at least half of the range that they span.";

/// From the first byte that any of `call` asks for to the last.
pub fn reach(call: &[Request]) -> Extent {
    let reaches = call.iter().map(|request| request.file.reach());
    let (start, end) = reaches.fold((Extent::LIMIT, 0), |(start, end), reach| {
        (start.min(reach.offset), end.max(reach.end()))
    });
    Extent::between(start, end)
}

/// Orders requests that carry their call's number. A call begins when its last rank arrives.
pub fn order(requests: &mut [Request]) {
    let mut begins: HashMap<u32, u64> = HashMap::new();
    for request in requests.iter().filter(|request| request.call != 0) {
        let begin = begins.entry(request.call).or_default();
        *begin = request.time.max(*begin);
    }
    for request in requests.iter_mut().filter(|request| request.call != 0) {
        request.time = begins[&request.call];
    }
    requests.sort_by_key(|request| (request.time, request.call, request.actor.rank()));
}

/// Orders requests as they were listed, without calls, and with times only if `timed`.
fn order_listed(requests: &mut [Request], timed: bool) {
    // Rows that go rank by rank say nothing of the order between ranks: those then take turns.
    if timed || requests.is_sorted_by_key(|request| request.actor.rank()) {
        let mut turns: HashMap<u32, u32> = HashMap::new();
        for request in requests.iter_mut() {
            let turn = turns.entry(request.actor.rank()).or_default();
            (request.call, *turn) = (*turn, *turn + 1);
        }
        requests.sort_unstable_by_key(|request| (request.time, request.call, request.actor.rank()));
    }
    for (index, request) in requests.iter_mut().enumerate() {
        request.call = 0;
        request.time = if timed { request.time } else { index as u64 };
    }
}

/// Numbers the calls that [`INFERRED`] describes. Without its test of density, scattered
/// independent reads would be aggregated across holes that no real job read.
fn infer(requests: &mut [Request]) {
    let (mut rest, mut number, mut ranks) = (requests, 0, HashSet::new());
    while let Some(operation) = rest.first().map(|first| first.actor.operation()) {
        let joins = |request: &&Request| {
            request.actor.operation() == operation && ranks.insert(request.actor.rank())
        };
        let len = rest.iter().take_while(joins).count();
        let (call, later) = rest.split_at_mut(len);
        for request in &*call {
            ranks.remove(&request.actor.rank());
        }
        let asked: u128 = call.iter().map(|request| u128::from(request.file.len())).sum();
        if len > 1 && 2 * asked >= reach(call).len.into() {
            let begin = call[len - 1].time;
            number += 1;
            call.iter_mut().for_each(|request| (request.call, request.time) = (number, begin));
            call.sort_unstable_by_key(|request| request.actor.rank());
        }
        rest = later;
    }
}

/// Completes an open from a trace that lists nothing but events.
pub fn complete(open: &mut Open, timed: bool) {
    let Open { requests, transfers, ranks, collective_buffer, .. } = open;
    *collective_buffer = COLLECTIVE_BUFFER;
    *ranks = requests.iter().map(|request| request.actor.rank() + 1).fold(*ranks, u32::max);
    order_listed(requests, timed);
    let first = requests.first().map_or(0, |request| request.time);
    let first = transfers.iter().map(|transfer| transfer.time).fold(first, u64::min);
    requests.iter_mut().for_each(|request| request.time -= first);
    transfers.iter_mut().for_each(|transfer| transfer.time -= first);
    infer(requests);
}

#[cfg(test)]
mod tests {
    use slacache::extent::Operation;
    use slacache::request::Strided;

    use super::*;
    use crate::trace::Actor;

    fn read(time: u64, rank: u32, call: u32, offset: u64) -> Request {
        let file = Strided::contiguous(Extent::new(offset, 10));
        Request { time, actor: Actor::new(rank, Operation::Read), call, file }
    }

    fn offsets_by_call(open: &Open) -> Vec<Vec<u64>> {
        let offset = |request: &Request| request.file.reach().offset;
        open.calls().map(|call| call.iter().map(offset).collect()).collect()
    }

    fn inferred(rows: &[(u32, u64)]) -> Vec<Vec<u64>> {
        let requests = rows.iter().map(|&(rank, offset)| read(0, rank, 0, offset)).collect();
        let mut open = Open { requests, ..Open::default() };
        complete(&mut open, false);
        offsets_by_call(&open)
    }

    #[test]
    fn call_comes_after_what_its_last_rank_did_before_it() {
        let requests = vec![read(1, 0, 1, 0), read(9, 0, 0, 1), read(4, 1, 0, 2), read(6, 1, 1, 3)];
        let mut open = Open { requests, ..Open::default() };
        order(&mut open.requests);
        assert_eq!(offsets_by_call(&open), [vec![2], vec![0, 3], vec![1]]);
    }

    #[test]
    fn rows_give_the_same_calls_whether_listed_by_rank_or_in_turn() {
        assert_eq!(inferred(&[(0, 0), (0, 20), (1, 10), (1, 30)]), [[0, 10], [20, 30]]);
        assert_eq!(inferred(&[(1, 10), (0, 0), (0, 20), (1, 30)]), [[0, 10], [20, 30]]);
    }

    #[test]
    fn scattered_requests_stay_independent() {
        assert_eq!(inferred(&[(1, 500), (0, 0)]), [[500], [0]]);
    }
}
