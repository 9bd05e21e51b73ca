//! The cache under many schedules: leases, loads, evictions and the writes that invalidate.

use super::Cache;
use crate::cluster::Cluster;
use crate::extent::Extent;
use crate::request::{Request, Strided};
use crate::settings::Visibility;
use crate::shm::explore::interleavings;
use crate::stage::Readers;
use crate::stage::interleavings::{BLOCK, Cell, Fixture};
use crate::store::Grain;

#[test]
fn cached_block_is_never_older_than_a_returned_write_and_no_frame_is_lost() {
    // Room for every block, and for so few that reads evict each other's.
    for (memory, flash) in [("64K", false), ("16K", false), ("16K", true)] {
        interleavings(100, move || {
            let mut open = Fixture::new(memory, flash);
            let (pipeline, grains) = (open.pipeline.clone(), [Grain::assumed(0, BLOCK)]);
            let cluster = Cluster::new(
                &mut open.arena,
                &open.team,
                pipeline,
                &grains,
                None,
                Visibility::Immediate,
                false,
            );
            let cache =
                Cache::new(&mut open.arena, cluster.unwrap().into(), &open.settings).unwrap();
            let cells = [Cell::new(0, BLOCK + 9), Cell::new(BLOCK + 9, 2 * BLOCK)];
            let read = |cell: &Cell| {
                cell.check(|bytes| {
                    let request = Request::new(Strided::contiguous(cell.extent), bytes);
                    cache.read(&request, Readers::Processes(2)).unwrap();
                })
            };
            let [first, second] = cells.each_ref().map(|cell| {
                || {
                    for _ in 0..2 {
                        cell.write(|pieces| {
                            open.stage(pieces);
                            cache.invalidate([cell.extent]);
                        });
                        cells.iter().for_each(read);
                    }
                }
            });
            let reads = || cells.iter().cycle().take(6).for_each(read);
            open.run(&cells, &[&first, &second, &reads]);
            cache.invalidate([Extent::ALL]);
            open.assert_no_frame_is_held();
        });
    }
}
