/* The part of Lustre's interface that the stand-in uses. With LUSTRE_HEADER it comes from Lustre's
 * own header, and the same assertions check that. */
#ifndef LUSTRE_ABI_H
#define LUSTRE_ABI_H

#ifdef LUSTRE_HEADER
#include <linux/lustre/lustre_user.h>
#else

#define PLAIN_LAYOUT                                                                               \
    uint32_t lmm_magic, lmm_pattern;                                                               \
    uint8_t lmm_oi[16];                                                                            \
    uint32_t lmm_stripe_size;                                                                      \
    uint16_t lmm_stripe_count, lmm_stripe_offset

#pragma pack(push, 1)
struct lov_user_ost_data_v1 {
    uint8_t l_ost_oi[16], unused[4];
    uint32_t l_ost_idx;
};

struct lov_user_md_v1 {
    PLAIN_LAYOUT;
    struct lov_user_ost_data_v1 lmm_objects[];
};

struct lov_user_md_v3 {
    PLAIN_LAYOUT;
    char lmm_pool_name[16];
    struct lov_user_ost_data_v1 lmm_objects[];
};

struct lov_comp_md_entry_v1 {
    uint32_t lcme_id, lcme_flags;
    struct {
        uint64_t e_start, e_end;
    } lcme_extent;
    uint32_t lcme_offset, lcme_size;
    uint8_t unused[16];
};

struct lov_comp_md_v1 {
    uint32_t lcm_magic, lcm_size;
    uint8_t unused[6];
    uint16_t lcm_entry_count;
    uint8_t also_unused[16];
    struct lov_comp_md_entry_v1 lcm_entries[];
};
#pragma pack(pop)

#endif

FIELD(lov_user_ost_data_v1, l_ost_oi, 0, 16);
FIELD(lov_user_ost_data_v1, l_ost_idx, 20, 4);
EQUAL(sizeof(struct lov_user_ost_data_v1), 24);

#define PLAIN_FIELDS(type)                                                                         \
    FIELD(type, lmm_magic, 0, 4);                                                                  \
    FIELD(type, lmm_pattern, 4, 4);                                                                \
    FIELD(type, lmm_oi, 8, 16);                                                                    \
    FIELD(type, lmm_stripe_size, 24, 4);                                                           \
    FIELD(type, lmm_stripe_count, 28, 2);                                                          \
    FIELD(type, lmm_stripe_offset, 30, 2)
PLAIN_FIELDS(lov_user_md_v1);
EQUAL(offsetof(struct lov_user_md_v1, lmm_objects), 32);
PLAIN_FIELDS(lov_user_md_v3);
FIELD(lov_user_md_v3, lmm_pool_name, 32, 16);
EQUAL(offsetof(struct lov_user_md_v3, lmm_objects), 48);

FIELD(lov_comp_md_entry_v1, lcme_id, 0, 4);
FIELD(lov_comp_md_entry_v1, lcme_flags, 4, 4);
FIELD(lov_comp_md_entry_v1, lcme_extent.e_start, 8, 8);
FIELD(lov_comp_md_entry_v1, lcme_extent.e_end, 16, 8);
FIELD(lov_comp_md_entry_v1, lcme_offset, 24, 4);
FIELD(lov_comp_md_entry_v1, lcme_size, 28, 4);
EQUAL(sizeof(struct lov_comp_md_entry_v1), 48);

FIELD(lov_comp_md_v1, lcm_magic, 0, 4);
FIELD(lov_comp_md_v1, lcm_size, 4, 4);
FIELD(lov_comp_md_v1, lcm_entry_count, 14, 2);
EQUAL(offsetof(struct lov_comp_md_v1, lcm_entries), 32);

/* Every constant of Lustre's that the driver has. */
#ifdef LUSTRE_HEADER
#define CONSTANT(name, value) _Static_assert((name) == (value), #name)
#else
#define CONSTANT(name, value) static const unsigned long name __attribute__((unused)) = (value)
#endif
CONSTANT(LL_SUPER_MAGIC, 0x0bd00bd0);
CONSTANT(LL_IOC_LOV_SETSTRIPE, _IOW('f', 154, long));
CONSTANT(LL_IOC_LOV_GETSTRIPE, _IOW('f', 155, long));
CONSTANT(LL_IOC_GETOBDCOUNT, _IOR('f', 168, long));
CONSTANT(O_LOV_DELAY_CREATE, O_NOCTTY | O_ASYNC);
CONSTANT(LOV_USER_MAGIC_V1, 0x0bd10bd0);
CONSTANT(LOV_USER_MAGIC_V3, 0x0bd30bd0);
CONSTANT(LOV_USER_MAGIC_SPECIFIC, 0x0bd50bd0);
CONSTANT(LOV_USER_MAGIC_COMP_V1, 0x0bd60bd0);
CONSTANT(LOV_PATTERN_RAID0, 0x1);
CONSTANT(LOV_PATTERN_MDT, 0x100);
CONSTANT(LOV_PATTERN_OVERSTRIPING, 0x200);
CONSTANT(LOV_MIN_STRIPE_SIZE, 65536);
CONSTANT(LOV_MAX_STRIPE_COUNT, 2000);
CONSTANT(LOV_ALL_STRIPES, 0xffff);
CONSTANT(LOV_ALL_STRIPES_WIDE, 0xffe0);
CONSTANT(LOV_OFFSET_DEFAULT, 0xffff);
CONSTANT(LCME_FL_STALE, 0x1);
CONSTANT(LCME_FL_PREF_WR, 0x4);
CONSTANT(LCME_FL_INIT, 0x10);
CONSTANT(LCME_FL_EXTENSION, 0x40);
CONSTANT(LCME_FL_PARITY, 0x80);
CONSTANT(MIRROR_ID_MASK, 0x7fff0000);

#endif
