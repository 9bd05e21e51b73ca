//! Decodes the layouts that Lustre gives, trusting none of their lengths or numbers. Pure.
//!
//! A plain layout is a `lov_user_md_v1` or `_v3`, and then a record of each stripe's object. A
//! composite one is a `lov_comp_md_v1`, an entry for each component, and a plain layout for each.

use super::{
    LOV_ALL_STRIPES, LOV_ALL_STRIPES_WIDE, LOV_MAX_STRIPE_COUNT, LOV_MIN_STRIPE_SIZE,
    LOV_USER_MAGIC_COMP_V1, LOV_USER_MAGIC_V1, LOV_USER_MAGIC_V3,
};
use crate::store::file_system::Component;

/// Like version 3, for a file whose servers were named one by one.
const LOV_USER_MAGIC_SPECIFIC: u32 = 0x0bd5_0bd0;
const LOV_PATTERN_MDT: u32 = 0x100;
const LOV_PATTERN_OVERSTRIPING: u32 = 0x200;
const LCME_FL_STALE: u32 = 0x1;
const LCME_FL_PREF_WR: u32 = 0x4;
const LCME_FL_EXTENSION: u32 = 0x40;
const LCME_FL_PARITY: u32 = 0x80;
const MIRROR_ID_MASK: u32 = 0x7fff_0000;

// The fields' offsets in `lov_user_md_v1` and `_v3`.
const LMM_PATTERN: usize = 4;
const LMM_STRIPE_SIZE: usize = 24;
const LMM_STRIPE_COUNT: usize = 28;
const LMM_OBJECTS_V1: usize = 32;
const LMM_POOL_NAME: usize = 32;
const LMM_OBJECTS_V3: usize = 48;
// In `lov_user_ost_data_v1`, which starts with the object's 16-byte number.
const L_OST_IDX: usize = 20;
// In `lov_comp_md_v1`.
const LCM_ENTRY_COUNT: usize = 14;
const LCM_ENTRIES: usize = 32;
// In `lov_comp_md_entry_v1`, and its size.
const LCME_ID: usize = 0;
const LCME_FLAGS: usize = 4;
const LCME_START: usize = 8;
const LCME_OFFSET: usize = 24;
const LCME_SIZE: usize = 28;
const ENTRY: usize = 48;

/// Finds out how many servers the file system has.
pub type AllServers<'a> = &'a dyn Fn() -> Option<u32>;

fn field<T: bytemuck::Pod>(bytes: &[u8], offset: usize) -> Option<T> {
    bytes.get(offset..)?.get(..size_of::<T>()).map(bytemuck::pod_read_unaligned)
}

/// The components that writes go to. `None` for a foreign, unknown or damaged layout.
pub fn components(bytes: &[u8], all_servers: AllServers<'_>) -> Option<Vec<Component>> {
    match field(bytes, 0)? {
        LOV_USER_MAGIC_COMP_V1 => composite(bytes, all_servers),
        _ => Some(vec![plain(bytes, 0, all_servers)?]),
    }
}

fn plain(bytes: &[u8], start: u64, all_servers: AllServers<'_>) -> Option<Component> {
    let (objects, has_pool) = match field(bytes, 0)? {
        LOV_USER_MAGIC_V1 => (LMM_OBJECTS_V1, false),
        LOV_USER_MAGIC_V3 | LOV_USER_MAGIC_SPECIFIC => {
            (LMM_OBJECTS_V3, field::<u8>(bytes, LMM_POOL_NAME)? != 0)
        }
        _ => return None,
    };
    let (pattern, stripe): (u32, u32) =
        (field(bytes, LMM_PATTERN)?, field(bytes, LMM_STRIPE_SIZE)?);
    if stripe == 0 || !stripe.is_multiple_of(LOV_MIN_STRIPE_SIZE) {
        return None;
    }
    // Each stripe of an overstriped file has its own object and locks, so it counts as a server.
    let servers = match field(bytes, LMM_STRIPE_COUNT)? {
        _ if pattern == LOV_PATTERN_MDT => 1,
        count @ ..=LOV_MAX_STRIPE_COUNT => count.into(),
        // The component has no objects yet, and will get them on all servers of its pool.
        LOV_ALL_STRIPES_WIDE.. if has_pool => 0,
        count @ LOV_ALL_STRIPES_WIDE.. => {
            let is_overstriped = pattern & LOV_PATTERN_OVERSTRIPING != 0;
            let on_each = if is_overstriped { LOV_ALL_STRIPES - count + 1 } else { 1 };
            let stripes = u64::from(all_servers().unwrap_or(0)) * u64::from(on_each);
            stripes.min(LOV_MAX_STRIPE_COUNT.into())
        }
        _ => return None,
    };
    // `lmm_stripe_offset` is the starting server only in a request.
    let has_object = field::<u128>(bytes, objects).is_some_and(|number| number != 0);
    let first_server = field(bytes, objects + L_OST_IDX).filter(|_| has_object);
    Some(Component { start, stripe: stripe.into(), servers, first_server })
}

struct Entry<'a> {
    mirror: u32,
    flags: u32,
    start: u64,
    layout: &'a [u8],
}

fn entry(bytes: &[u8], index: usize) -> Option<Entry<'_>> {
    let entry = bytes.get(LCM_ENTRIES + index * ENTRY..)?;
    let (offset, size): (u32, u32) = (field(entry, LCME_OFFSET)?, field(entry, LCME_SIZE)?);
    Some(Entry {
        mirror: field::<u32>(entry, LCME_ID)? & MIRROR_ID_MASK,
        flags: field(entry, LCME_FLAGS)?,
        start: field(entry, LCME_START)?,
        layout: bytes.get(offset as usize..)?.get(..size as usize)?,
    })
}

fn composite(bytes: &[u8], all_servers: AllServers<'_>) -> Option<Vec<Component>> {
    let count: u16 = field(bytes, LCM_ENTRY_COUNT)?;
    let mut entries: Vec<_> =
        (0..count.into()).map(|index| entry(bytes, index)).collect::<Option<_>>()?;
    // The component before an extension grows into it, even from a length of zero.
    entries.retain(|entry| entry.flags & (LCME_FL_EXTENSION | LCME_FL_PARITY) == 0);
    // Lustre writes one mirror: never a stale one, and the preferred one if it can.
    let has = |mirror: &[Entry<'_>], flag| mirror.iter().any(|entry| entry.flags & flag != 0);
    let written = entries
        .chunk_by(|a, b| a.mirror == b.mirror)
        .min_by_key(|mirror| (has(mirror, LCME_FL_STALE), !has(mirror, LCME_FL_PREF_WR)))?;
    let with_bytes = written.chunk_by(|a, b| a.start == b.start).filter_map(<[_]>::last);
    with_bytes.map(|entry| plain(entry.layout, entry.start, all_servers)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::store::file_system::HomeLayout;

    const M: u32 = 1 << 20;
    const RAID0: u32 = 1;
    const SERVERS: AllServers<'static> = &|| Some(12);

    /// The first of its `objects` is on server 7.
    fn plain_md(pattern: u32, stripe: u32, count: u16, pool: &str, objects: u32) -> Vec<u8> {
        let magic = if pool.is_empty() { LOV_USER_MAGIC_V1 } else { LOV_USER_MAGIC_V3 };
        let mut bytes = bytemuck::cast_slice(&[magic, pattern, 1, 2, 3, 4, stripe]).to_vec();
        bytes.extend(bytemuck::cast_slice(&[count, 99]));
        if !pool.is_empty() {
            bytes.extend(pool.bytes().chain([0; 16]).take(16));
        }
        for object in 0..objects {
            bytes.extend(bytemuck::cast_slice(&[5, 0, 0, 0, 0, 7 + object]));
        }
        bytes
    }

    fn unmade(count: u16) -> Vec<u8> {
        plain_md(RAID0, M, count, "", 0)
    }

    /// Each entry has its mirror, its flags and its start in MiB.
    fn composite_md(entries: &[(u32, u32, u64, Vec<u8>)]) -> Vec<u8> {
        let mut bytes = bytemuck::cast_slice(&[LOV_USER_MAGIC_COMP_V1, 0, 0]).to_vec();
        bytes.extend(bytemuck::cast_slice(&[0, entries.len() as u16, 0, 0, 0, 0, 0, 0, 0, 0]));
        let mut offset = 32 + 48 * entries.len() as u32;
        for (number, (mirror, flags, start, layout)) in (1..).zip(entries) {
            bytes.extend(bytemuck::cast_slice(&[mirror << 16 | number, *flags]));
            bytes.extend(bytemuck::cast_slice(&[start << 20, u64::MAX]));
            bytes.extend(bytemuck::cast_slice(&[offset, layout.len() as u32, 0, 0, 0, 0]));
            offset += layout.len() as u32;
        }
        bytes.extend(entries.iter().flat_map(|entry| &entry.3));
        bytes
    }

    fn starts_and_servers(bytes: &[u8]) -> Vec<(u64, u64)> {
        components(bytes, SERVERS).unwrap().iter().map(|it| (it.start >> 20, it.servers)).collect()
    }

    fn progressive() -> Vec<u8> {
        composite_md(&[
            (0, 0x10, 0, plain_md(LOV_PATTERN_MDT, M, 0, "", 0)),
            (0, 0x10, 1, plain_md(RAID0, M, 4, "flash", 4)),
            (0, 0, 64, unmade(8)),
            (0, 0, 128, unmade(0xffff)),
            (0, 0, 256, plain_md(RAID0 | LOV_PATTERN_OVERSTRIPING, M, 0xfffd, "", 0)),
            (0, 0, 512, plain_md(RAID0, M, 0xffff, "disks", 0)),
        ])
    }

    #[test]
    fn plain_layout_gives_its_stripe_its_count_and_its_first_objects_server() {
        for (pool, count) in [("", 1), ("flash", 3), ("", 2000)] {
            let found = components(&plain_md(RAID0, 2 * M, count, pool, count.into()), SERVERS);
            let (stripe, servers) = (2 << 20, count.into());
            let expected = Component { start: 0, stripe, servers, first_server: Some(7) };
            assert_eq!(found, Some(vec![expected]));
        }
        let padded = [unmade(4), vec![0; 96]].concat();
        assert_eq!(components(&padded, SERVERS).unwrap()[0].first_server, None);
    }

    #[test]
    fn components_without_objects_have_the_servers_that_they_will_get() {
        let expected = [(0, 1), (1, 4), (64, 8), (128, 12), (256, 36), (512, 0)];
        assert_eq!(starts_and_servers(&progressive()), expected);
        assert_eq!(components(&unmade(0xffff), &|| None).unwrap()[0].servers, 0);
    }

    #[test]
    fn extension_has_the_striping_of_the_component_before_it() {
        let extension = || plain_md(RAID0, 65536 + 1024, 0, "", 0);
        let entries = [
            (0, 0x10, 0, unmade(2)),
            (0, LCME_FL_EXTENSION, 64, extension()),
            (0, 0, 1024, unmade(6)),
            (0, LCME_FL_EXTENSION, 1024, extension()),
        ];
        assert_eq!(starts_and_servers(&composite_md(&entries)), [(0, 2), (1024, 6)]);
    }

    #[test]
    fn of_several_mirrors_the_one_that_is_written_counts() {
        let servers = |flags: [u32; 3]| {
            let mirror = |id: u32| (id, flags[id as usize - 1], 0, unmade(id as u16));
            starts_and_servers(&composite_md(&[1, 2, 3].map(mirror)))
        };
        assert_eq!(servers([0, 0, 0]), [(0, 1)]);
        assert_eq!(servers([0, 0, LCME_FL_PREF_WR]), [(0, 3)]);
        assert_eq!(servers([LCME_FL_STALE | LCME_FL_PREF_WR, LCME_FL_PARITY, 0]), [(0, 3)]);
    }

    #[test]
    fn foreign_senseless_or_truncated_answer_is_no_layout() {
        let foreign = [&0x0bd7_0bd0_u32.to_ne_bytes(), &unmade(1)[4..]].concat();
        let [zero, odd] = [0, 4096].map(|stripe| plain_md(RAID0, stripe, 1, "", 1));
        for bytes in [foreign, zero, odd, unmade(2001), composite_md(&[])] {
            assert_eq!(components(&bytes, SERVERS), None);
        }
        let whole = progressive();
        assert!((0..whole.len()).all(|len| components(&whole[..len], SERVERS).is_none()));
    }

    proptest! {
        #[test]
        fn damaged_answer_gives_no_layout_or_a_usable_one(
            changes in prop::collection::vec((0..progressive().len(), any::<u8>()), 1..6),
            all_servers: Option<u32>,
            size: u64,
        ) {
            let mut bytes = progressive();
            changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            let found = components(&bytes, &|| all_servers);
            if let Some(layout) = found.and_then(|it| HomeLayout::new(it, size, true)) {
                let grains = layout.grains();
                prop_assert!(grains[0].start == 0 && grains.is_sorted_by(|a, b| a.start < b.start));
                prop_assert!(layout.main().stripe > 0 && layout.main().servers <= 2000);
                prop_assert!(HomeLayout::to_words(Some(layout)).iter().all(|word| word >> 63 == 0));
            }
        }
    }
}
