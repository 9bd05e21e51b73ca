//! Which SSD servers a process uses under each layout.

use crate::extent::Rank;
use crate::settings::Layout;
use crate::store::flash::Group;

/// Into how many groups `layout` divides `servers`: the papers' `g`.
pub fn groups(layout: Layout, servers: u64) -> u64 {
    match layout {
        Layout::Horizontal => 1,
        Layout::Vertical => servers,
        Layout::Grouped => servers.isqrt(),
    }
}

/// The servers that the data of `process` is striped over.
pub fn group_of(layout: Layout, process: Rank, servers: u64) -> Group {
    let groups = groups(layout, servers);
    let group = process as u64 % groups;
    let (first, end) = (group * servers / groups, (group + 1) * servers / groups);
    Group { first: first as u8, width: (end - first) as u8 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(layout: Layout, count: u64) -> Vec<std::ops::Range<usize>> {
        (0..3).map(|process| group_of(layout, process, count).servers()).collect()
    }

    #[test]
    fn layouts_deal_out_every_server() {
        assert_eq!(servers(Layout::Horizontal, 4), [0..4, 0..4, 0..4]);
        assert_eq!(servers(Layout::Vertical, 2), [0..1, 1..2, 0..1]);
        assert_eq!(servers(Layout::Grouped, 5), [0..2, 2..5, 0..2]);
    }
}
