/* What MPI tells of a datatype, and the decoded form that the driver keeps on each. */
#include <float.h>
#include <stdlib.h>

#include "front_end.h"

_Static_assert(sizeof(MPI_Count) == sizeof(int64_t) && sizeof(MPI_Aint) == sizeof(intptr_t),
               "the driver's lists hold MPI's counts and addresses");

/* MPI 3 has no large-count constructors, and so no calls that ask about them. */
static int get_envelope(MPI_Datatype type, struct shim_type *found)
{
    int combiner = MPI_UNDEFINED;
#if MPI_VERSION >= 4
    MPI_Count integers = 0, addresses = 0, large_counts = 0, types = 0;
    PMPI_Type_get_envelope_c(type, &integers, &addresses, &large_counts, &types, &combiner);
#else
    int integers = 0, addresses = 0, large_counts = 0, types = 0;
    PMPI_Type_get_envelope(type, &integers, &addresses, &types, &combiner);
#endif
    *found = (struct shim_type){
        .integers = integers,
        .addresses = addresses,
        .large_counts = large_counts,
        .types = types,
    };
    return combiner;
}

static int get_contents(MPI_Datatype type, const struct shim_type *sizes, int *integers,
                        MPI_Aint *addresses, MPI_Count *large_counts, MPI_Datatype *types)
{
#if MPI_VERSION >= 4
    return PMPI_Type_get_contents_c(type, sizes->integers, sizes->addresses, sizes->large_counts,
                                    sizes->types, integers, addresses, large_counts, types);
#else
    (void)large_counts;
    return PMPI_Type_get_contents(type, sizes->integers, sizes->addresses, sizes->types, integers,
                                  addresses, types);
#endif
}

/* Callers hold one lock, which also covers this. */
static int decoded_key = MPI_KEYVAL_INVALID;

#if LDBL_MANT_DIG == 64
#define LONG_DOUBLE_ENCODING SHIM_EXTENDED
#elif LDBL_MANT_DIG == 113
#define LONG_DOUBLE_ENCODING SHIM_UNSIGNED
#else
#define LONG_DOUBLE_ENCODING SHIM_UNKNOWN
#endif

/* A type of `count` equal numbers. The external size is that of one, from the standard's table. */
struct uniform {
    MPI_Datatype type;
    int count, external;
    enum shim_encoding encoding;
};

static void describe_uniform(struct uniform entry, struct shim_type *found)
{
    MPI_Count size;
    PMPI_Type_size_x(entry.type, &size);
    uint32_t native = size / entry.count;
    found->field_count = size > 0 ? entry.count : 0;
    for (int i = 0; i < entry.count; i++)
        found->fields[i] = (struct shim_field){i * native, native, entry.external, entry.encoding};
}

static struct uniform find_uniform(MPI_Datatype type)
{
#define INTEGER(type, external) {type, 1, external, SHIM_SIGNED}
#define BITS(type, external) {type, 1, external, SHIM_UNSIGNED}
#define TWO(type, external) {type, 2, external, SHIM_UNSIGNED}
    /* Not static: MPI does not promise that handles are constants. */
    const struct uniform table[] = {
        BITS(MPI_BYTE, 1), BITS(MPI_PACKED, 1), BITS(MPI_CHAR, 1), BITS(MPI_WCHAR, 2),
        INTEGER(MPI_SIGNED_CHAR, 1), BITS(MPI_UNSIGNED_CHAR, 1),
        INTEGER(MPI_SHORT, 2), BITS(MPI_UNSIGNED_SHORT, 2),
        INTEGER(MPI_INT, 4), BITS(MPI_UNSIGNED, 4),
        INTEGER(MPI_LONG, 4), BITS(MPI_UNSIGNED_LONG, 4),
        INTEGER(MPI_LONG_LONG_INT, 8), BITS(MPI_UNSIGNED_LONG_LONG, 8),
        INTEGER(MPI_INT8_T, 1), INTEGER(MPI_INT16_T, 2), INTEGER(MPI_INT32_T, 4),
        INTEGER(MPI_INT64_T, 8), BITS(MPI_UINT8_T, 1), BITS(MPI_UINT16_T, 2),
        BITS(MPI_UINT32_T, 4), BITS(MPI_UINT64_T, 8),
        INTEGER(MPI_AINT, 8), INTEGER(MPI_COUNT, 8), INTEGER(MPI_OFFSET, 8),
        BITS(MPI_C_BOOL, 1), BITS(MPI_CXX_BOOL, 1), BITS(MPI_FLOAT, 4), BITS(MPI_DOUBLE, 8),
        TWO(MPI_C_FLOAT_COMPLEX, 4), TWO(MPI_C_DOUBLE_COMPLEX, 8),
        TWO(MPI_CXX_FLOAT_COMPLEX, 4), TWO(MPI_CXX_DOUBLE_COMPLEX, 8),
        {MPI_LONG_DOUBLE, 1, 16, LONG_DOUBLE_ENCODING},
        {MPI_C_LONG_DOUBLE_COMPLEX, 2, 16, LONG_DOUBLE_ENCODING},
        {MPI_CXX_LONG_DOUBLE_COMPLEX, 2, 16, LONG_DOUBLE_ENCODING},
        BITS(MPI_CHARACTER, 1), BITS(MPI_LOGICAL, 4), INTEGER(MPI_INTEGER, 4),
        BITS(MPI_REAL, 4), BITS(MPI_DOUBLE_PRECISION, 8),
        TWO(MPI_COMPLEX, 4), TWO(MPI_DOUBLE_COMPLEX, 8),
        {MPI_2INT, 2, 4, SHIM_SIGNED}, {MPI_2INTEGER, 2, 4, SHIM_SIGNED},
        TWO(MPI_2REAL, 4), TWO(MPI_2DOUBLE_PRECISION, 8),
        /* The standard leaves the sized types of Fortran optional. */
#if defined(MPI_INTEGER1) && defined(MPI_INTEGER8)
        INTEGER(MPI_INTEGER1, 1), INTEGER(MPI_INTEGER2, 2), INTEGER(MPI_INTEGER4, 4),
        INTEGER(MPI_INTEGER8, 8),
#endif
#if defined(MPI_REAL4) && defined(MPI_COMPLEX16)
        BITS(MPI_REAL4, 4), BITS(MPI_REAL8, 8), TWO(MPI_COMPLEX8, 4), TWO(MPI_COMPLEX16, 8),
#endif
#ifdef MPI_INTEGER16
        INTEGER(MPI_INTEGER16, 16),
#endif
#if defined(MPI_REAL16) && defined(MPI_COMPLEX32)
        BITS(MPI_REAL16, 16), TWO(MPI_COMPLEX32, 16),
#endif
    };
    for (size_t i = 0; i < sizeof table / sizeof *table; i++)
        if (table[i].type == type)
            return table[i];
    return (struct uniform){type, 1, 0, SHIM_UNKNOWN};
}

static void describe_named(MPI_Datatype type, struct shim_type *found)
{
#define PAIR(type, first, value) {type, first, offsetof(struct { value v; int index; }, index)}
    const struct {
        MPI_Datatype type, first;
        size_t second_offset;
    } pairs[] = {
        PAIR(MPI_SHORT_INT, MPI_SHORT, short),    PAIR(MPI_LONG_INT, MPI_LONG, long),
        PAIR(MPI_FLOAT_INT, MPI_FLOAT, float),    PAIR(MPI_DOUBLE_INT, MPI_DOUBLE, double),
        PAIR(MPI_LONG_DOUBLE_INT, MPI_LONG_DOUBLE, long double),
    };
    for (size_t i = 0; i < sizeof pairs / sizeof *pairs; i++)
        if (pairs[i].type == type) {
            describe_uniform(find_uniform(pairs[i].first), found);
            found->fields[found->field_count++] =
                (struct shim_field){pairs[i].second_offset, sizeof(int), 4, SHIM_SIGNED};
            return;
        }
    describe_uniform(find_uniform(type), found);
}

/* The standard derives the external size from the precision and the range that were asked for. */
static void describe_f90(MPI_Datatype type, int combiner, struct shim_type *found)
{
    int asked[2] = {0, 0};
    get_contents(type, found, asked, NULL, NULL, NULL);
    if (combiner == MPI_COMBINER_F90_INTEGER) {
        int range = asked[0];
        int external = range > 18 ? 16 : range > 9 ? 8 : range > 4 ? 4 : range > 2 ? 2 : 1;
        describe_uniform((struct uniform){type, 1, external, SHIM_SIGNED}, found);
        return;
    }
    int precision = asked[0], range = asked[1];
    int external = precision > 15 || range > 307 ? 16 : precision > 6 || range > 37 ? 8 : 4;
    bool long_double = external == 16 && precision <= LDBL_DIG;
    describe_uniform((struct uniform){type, combiner == MPI_COMBINER_F90_COMPLEX ? 2 : 1, external,
                                      long_double ? LONG_DOUBLE_ENCODING : SHIM_UNSIGNED},
                     found);
    for (size_t i = 0; i < found->field_count; i++)
        if (found->fields[i].native != found->fields[i].external)
            found->fields[i].encoding = SHIM_UNKNOWN;
}

static enum shim_combiner translate(int combiner)
{
    switch (combiner) {
    case MPI_COMBINER_NAMED:
    case MPI_COMBINER_F90_INTEGER:
    case MPI_COMBINER_F90_REAL:
    case MPI_COMBINER_F90_COMPLEX:
        return SHIM_PREDEFINED;
#define SAME(name) case MPI_COMBINER_##name: return SHIM_##name
    SAME(DUP);
    SAME(CONTIGUOUS);
    SAME(VECTOR);
    SAME(HVECTOR);
    SAME(INDEXED);
    SAME(HINDEXED);
    SAME(INDEXED_BLOCK);
    SAME(HINDEXED_BLOCK);
    SAME(STRUCT);
    SAME(SUBARRAY);
    SAME(DARRAY);
    SAME(RESIZED);
    default:
        return SHIM_OTHER_COMBINER;
    }
}

static int open_envelope(MPI_Datatype type, struct shim_type *found)
{
    int combiner = get_envelope(type, found);
    found->combiner = translate(combiner);
    return combiner;
}

struct shim_type shim_type_describe(shim_datatype handle)
{
    MPI_Datatype type = (MPI_Datatype)handle;
    MPI_Count lower_bound, extent;
    struct shim_type found;
    int combiner = open_envelope(type, &found);
    PMPI_Type_get_extent_x(type, &lower_bound, &extent);
    found.extent = extent;
    if (combiner == MPI_COMBINER_NAMED)
        describe_named(type, &found);
    else if (found.combiner == SHIM_PREDEFINED)
        describe_f90(type, combiner, &found);
    return found;
}

bool shim_type_contents(shim_datatype type, const struct shim_type *sizes, int *integers,
                        intptr_t *addresses, int64_t *large_counts, shim_datatype *types)
{
    MPI_Datatype *handles = calloc(sizes->types + 1, sizeof *handles);
    bool done = handles != NULL &&
                get_contents((MPI_Datatype)type, sizes, integers, (MPI_Aint *)addresses,
                             (MPI_Count *)large_counts, handles) == MPI_SUCCESS;
    for (size_t i = 0; done && i < sizes->types; i++)
        types[i] = (shim_datatype)handles[i];
    free(handles);
    return done;
}

static bool is_predefined(MPI_Datatype type)
{
    struct shim_type found;
    open_envelope(type, &found);
    return found.combiner == SHIM_PREDEFINED;
}

shim_datatype shim_type_hold(shim_datatype handle)
{
    /* Unlike a duplicate, this is not committed and copies no attributes. */
    MPI_Datatype type = (MPI_Datatype)handle;
    struct shim_type found;
    if (open_envelope(type, &found) != MPI_COMBINER_NAMED)
        PMPI_Type_contiguous(1, (MPI_Datatype)handle, &type);
    return (shim_datatype)type;
}

void shim_type_release(shim_datatype handle)
{
    MPI_Datatype type = (MPI_Datatype)handle;
    if (!is_predefined(type))
        PMPI_Type_free(&type);
}

void shim_type_replace(MPI_Datatype *kept, MPI_Datatype type)
{
    shim_datatype old = (shim_datatype)*kept;
    *kept = (MPI_Datatype)shim_type_hold((shim_datatype)type);
    shim_type_release(old);
}

struct shim_symbols shim_type_symbols(void)
{
    return (struct shim_symbols){
        .order_c = MPI_ORDER_C,
        .distribute_block = MPI_DISTRIBUTE_BLOCK,
        .distribute_cyclic = MPI_DISTRIBUTE_CYCLIC,
        .default_argument = MPI_DISTRIBUTE_DFLT_DARG,
    };
}

const void *shim_type_attached(shim_datatype type)
{
    void *decoded = NULL;
    int found = 0;
    if (decoded_key != MPI_KEYVAL_INVALID)
        PMPI_Type_get_attr((MPI_Datatype)type, decoded_key, &decoded, &found);
    return found ? decoded : NULL;
}

static int detach(MPI_Datatype type, int key, void *decoded, void *extra)
{
    (void)type, (void)key, (void)extra;
    slacache_release_decoded(decoded);
    return MPI_SUCCESS;
}

void shim_type_attach(shim_datatype type, const void *decoded)
{
    if (decoded_key == MPI_KEYVAL_INVALID)
        PMPI_Type_create_keyval(MPI_TYPE_NULL_COPY_FN, detach, &decoded_key, NULL);
    PMPI_Type_set_attr((MPI_Datatype)type, decoded_key, (void *)decoded);
}
