/* Uses random nested datatypes in memory and as views. MPI_Pack and MPI_Unpack, which go through
 * neither ROMIO nor the driver, say which bytes each selects. All ranks draw the same types, and
 * each has a region of the file. A failure names its seed. */
#include "support.h"

#if MPI_VERSION >= 4
#define LARGE(call) call
#else
#define LARGE(call) 0
#endif

enum { REGION = 1 << 15, ORIGIN = REGION / 2, MOST_DATA = 3000, MOST_BLOCKS = 4 };

static MPI_File file;
static uint64_t state;
static long seed;
/* Whether to draw types whose displacements are likely to ascend, as a view's must. */
static bool tidy;
/* If set, the only predefined type to draw, and no displacement is then in bytes. */
static MPI_Datatype only_leaf = MPI_DATATYPE_NULL;
static char recipe[4096];

#define EXPECT(condition, what)                                                                    \
    ((condition) ? (void) 0 : fail("seed %ld: %s: %s", seed, what, recipe))

static int draw(int least, int most)
{
    state = state * 6364136223846793005u + 1442695040888963407u;
    return least + (int) ((state >> 33) % (uint64_t) (most - least + 1));
}

__attribute__((format(printf, 1, 2))) static void note(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(recipe + strlen(recipe), sizeof recipe - strlen(recipe), format, arguments);
    va_end(arguments);
}

static MPI_Datatype draw_leaf(void)
{
    MPI_Datatype f90_real;
    MPI_Type_create_f90_real(10, MPI_UNDEFINED, &f90_real);
    MPI_Datatype leaves[] = {
        MPI_BYTE, MPI_SHORT, MPI_INT, MPI_DOUBLE, MPI_SHORT_INT, MPI_DOUBLE_INT,
        MPI_LONG_DOUBLE_INT, MPI_C_FLOAT_COMPLEX, f90_real,
    };
    int which = draw(0, sizeof leaves / sizeof *leaves - 1);
    note("leaf%d", which);
    return only_leaf != MPI_DATATYPE_NULL ? only_leaf : leaves[which];
}

static void release(MPI_Datatype type)
{
    int combiner;
#if MPI_VERSION >= 4
    MPI_Count lengths[4];
    MPI_Type_get_envelope_c(type, lengths, lengths + 1, lengths + 2, lengths + 3, &combiner);
#else
    int lengths[3];
    MPI_Type_get_envelope(type, lengths, lengths + 1, lengths + 2, &combiner);
#endif
    if (combiner != MPI_COMBINER_NAMED && combiner != MPI_COMBINER_F90_REAL)
        MPI_Type_free(&type);
}

static MPI_Count extent_of(MPI_Datatype type)
{
    MPI_Count lower, extent;
    MPI_Type_get_extent_x(type, &lower, &extent);
    return extent;
}

/* A list of arguments, in each of the widths that constructors take. */
typedef struct {
    int narrow[MOST_BLOCKS];
    MPI_Aint bytes[MOST_BLOCKS];
    MPI_Count large[MOST_BLOCKS];
} List;

static void put(List *list, int at, MPI_Count value)
{
    list->large[at] = list->bytes[at] = list->narrow[at] = (int) value;
    note(" %lld", (long long) value);
}

static MPI_Datatype draw_type(int depth);

enum { DUP, CONTIGUOUS, VECTOR, INDEXED, INDEXED_BLOCK, SUBARRAY, DARRAY, LAST_PORTABLE = DARRAY,
       HVECTOR, HINDEXED, HINDEXED_BLOCK, STRUCT, RESIZED };

static MPI_Datatype draw_blocks(int kind, bool large, MPI_Datatype old, int depth)
{
    MPI_Datatype type, olds[MOST_BLOCKS];
    List lengths = {0}, places = {0};
    int count = draw(0, 9) ? draw(1, MOST_BLOCKS) : 0, length = draw(0, 3);
    bool in_bytes = kind > LAST_PORTABLE;
    MPI_Count end = 0;
    for (int i = 0; i < count; i++) {
        olds[i] = kind == STRUCT && i > 0 ? (note(" "), draw_type(depth)) : old;
        put(&lengths, i, kind == INDEXED_BLOCK || kind == HINDEXED_BLOCK ? length : draw(0, 3));
        put(&places, i, tidy ? end + draw(0, 1) * draw(0, 5) : draw(-6, 9) * (in_bytes ? 7 : 1));
        end = places.large[i] + lengths.large[i] * (in_bytes ? extent_of(olds[i]) : 1);
    }
    if (kind == INDEXED)
        large ? LARGE(MPI_Type_indexed_c(count, lengths.large, places.large, old, &type))
              : MPI_Type_indexed(count, lengths.narrow, places.narrow, old, &type);
    else if (kind == HINDEXED)
        large ? LARGE(MPI_Type_create_hindexed_c(count, lengths.large, places.large, old, &type))
              : MPI_Type_create_hindexed(count, lengths.narrow, places.bytes, old, &type);
    else if (kind == INDEXED_BLOCK)
        large ? LARGE(MPI_Type_create_indexed_block_c(count, length, places.large, old, &type))
              : MPI_Type_create_indexed_block(count, length, places.narrow, old, &type);
    else if (kind == HINDEXED_BLOCK)
        large ? LARGE(MPI_Type_create_hindexed_block_c(count, length, places.large, old, &type))
              : MPI_Type_create_hindexed_block(count, length, places.bytes, old, &type);
    else
        large ? LARGE(MPI_Type_create_struct_c(count, lengths.large, places.large, olds, &type))
              : MPI_Type_create_struct(count, lengths.narrow, places.bytes, olds, &type);
    for (int i = 1; kind == STRUCT && i < count; i++)
        release(olds[i]);
    return type;
}

static MPI_Datatype draw_array(int kind, bool large, MPI_Datatype old)
{
    static const int kinds[] = {MPI_DISTRIBUTE_NONE, MPI_DISTRIBUTE_BLOCK, MPI_DISTRIBUTE_CYCLIC};
    MPI_Datatype type;
    List sizes = {0}, lengths = {0}, starts = {0}, spreads = {0}, grid = {0};
    int dimensions = draw(1, 3), order = draw(0, 1) ? MPI_ORDER_C : MPI_ORDER_FORTRAN, size = 1;
    for (int i = 0; i < dimensions; i++) {
        int whole = draw(1, 11 - 2 * dimensions);
        put(&sizes, i, whole);
        if (kind == SUBARRAY) {
            put(&lengths, i, draw(1, whole));
            put(&starts, i, draw(0, whole - lengths.narrow[i]));
            continue;
        }
        int spread = kinds[draw(0, 2)], across = spread == MPI_DISTRIBUTE_NONE ? 1 : draw(1, 3);
        int least = spread == MPI_DISTRIBUTE_BLOCK ? (whole + across - 1) / across : 1;
        put(&spreads, i, spread);
        put(&grid, i, across);
        put(&lengths, i, draw(0, 1) ? MPI_DISTRIBUTE_DFLT_DARG : least + draw(0, 2));
        size *= across;
    }
    int place = draw(0, size - 1);
    note(" order %d rank %d", order, place);
    if (kind == SUBARRAY)
        large ? LARGE(MPI_Type_create_subarray_c(dimensions, sizes.large, lengths.large, starts.large,
                                           order, old, &type))
              : MPI_Type_create_subarray(dimensions, sizes.narrow, lengths.narrow, starts.narrow,
                                         order, old, &type);
    else
        large ? LARGE(MPI_Type_create_darray_c(size, place, dimensions, sizes.large, spreads.narrow,
                                         lengths.narrow, grid.narrow, order, old, &type))
              : MPI_Type_create_darray(size, place, dimensions, sizes.narrow, spreads.narrow,
                                       lengths.narrow, grid.narrow, order, old, &type);
    return type;
}

static MPI_Datatype draw_type(int depth)
{
    static const char *names[] = {
        "dup", "contiguous", "vector", "indexed", "indexed_block", "subarray", "darray",
        "hvector", "hindexed", "hindexed_block", "struct", "resized",
    };
    if (depth == 0 || draw(0, 7) == 0)
        return draw_leaf();
    int kind = draw(0, only_leaf != MPI_DATATYPE_NULL ? LAST_PORTABLE : RESIZED + 2);
    bool large = draw(0, 2) == 0 && MPI_VERSION >= 4;
    kind = kind > RESIZED ? RESIZED : kind;
    note("%s%s(", names[kind], large ? "_c" : "");
    MPI_Datatype type, old = draw_type(depth - 1);
    MPI_Count extent = extent_of(old);
    int count = draw(0, 9) ? draw(1, 4) : 0, length = draw(0, 9) ? draw(1, 3) : 0;
    int stride = tidy ? length + draw(0, 2) : draw(-4, 5);
    /* MPICH 4.0.2 fails an assertion when it commits an indexed type over one with no extent. */
    if (kind == INDEXED && extent == 0)
        kind = INDEXED_BLOCK;
#ifdef OPEN_MPI
    /* It refuses a darray of a type with no data. */
    int size;
    MPI_Type_size(old, &size);
    if (kind == DARRAY && size == 0)
        kind = SUBARRAY;
#endif
    if (kind == DUP) {
        MPI_Type_dup(old, &type);
    } else if (kind == CONTIGUOUS) {
        note(" %d", count);
        large ? LARGE(MPI_Type_contiguous_c(count, old, &type)) : MPI_Type_contiguous(count, old, &type);
    } else if (kind == VECTOR) {
        note(" %d %d %d", count, length, stride);
        large ? LARGE(MPI_Type_vector_c(count, length, stride, old, &type))
              : MPI_Type_vector(count, length, stride, old, &type);
    } else if (kind == HVECTOR) {
        MPI_Aint bytes = stride * extent + draw(0, 3);
        note(" %d %d %ld", count, length, (long) bytes);
        large ? LARGE(MPI_Type_create_hvector_c(count, length, bytes, old, &type))
              : MPI_Type_create_hvector(count, length, bytes, old, &type);
    } else if (kind == RESIZED) {
        MPI_Aint lower = draw(0, 1) * draw(-9, 9), choices[] = {0, -extent, extent / 2, extent};
        MPI_Aint resized = draw(0, tidy ? 3 : 1) ? extent + draw(1, 9) : choices[draw(0, 3)];
        note(" %ld %ld", (long) lower, (long) resized);
        large ? LARGE(MPI_Type_create_resized_c(old, lower, resized, &type))
              : MPI_Type_create_resized(old, lower, resized, &type);
    } else if (kind == SUBARRAY || kind == DARRAY) {
        type = draw_array(kind, large, old);
    } else {
        type = draw_blocks(kind, large, old, depth - 1);
    }
    note(")");
    release(old);
    return type;
}

/* `count` copies of a type that stay within a region, around its origin. */
typedef struct {
    MPI_Datatype type;
    int count, bytes;
    uint64_t drawn_from;
} Sample;

static MPI_Datatype draw_committed(void)
{
    recipe[0] = '\0';
    MPI_Datatype type = draw_type(draw(1, 4));
    MPI_Type_commit(&type);
    return type;
}

static Sample draw_sample(void)
{
    for (;;) {
        Sample sample = {.count = draw(1, 3)};
        MPI_Count size, lower, span;
        sample.drawn_from = state;
        sample.type = draw_committed();
        MPI_Type_size_x(sample.type, &size);
        MPI_Type_get_true_extent_x(sample.type, &lower, &span);
        MPI_Count reach = llabs(lower) + llabs(span) + sample.count * llabs(extent_of(sample.type));
        if (size * sample.count <= MOST_DATA && reach < ORIGIN && (size > 0 || draw(0, 3) == 0)) {
            sample.bytes = (int) size * sample.count;
            note(" times %d", sample.count);
            return sample;
        }
        release(sample.type);
    }
}

/* The sample, and then the region's first byte. MPICH 4.0.2 copies a type in one piece if it takes
 * it for contiguous, and misjudges a few, such as a struct whose overlap equals its padding. */
static MPI_Datatype with_a_stray_byte(Sample sample)
{
    MPI_Datatype type;
    MPI_Type_create_struct(2, (int[]) {sample.count, 1}, (MPI_Aint[]) {ORIGIN, 0},
                           (MPI_Datatype[]) {sample.type, MPI_BYTE}, &type);
    MPI_Type_commit(&type);
    return type;
}

static void pack(const uint8_t *region, Sample sample, uint8_t *data)
{
    uint8_t packed[MOST_DATA + 1];
    MPI_Datatype type = with_a_stray_byte(sample);
    MUST(MPI_Pack(region, 1, type, packed, sizeof packed, &(int) {0}, MPI_COMM_SELF));
    memcpy(data, packed, sample.bytes);
    MPI_Type_free(&type);
}

static void unpack(const uint8_t *data, Sample sample, uint8_t *region)
{
    uint8_t packed[MOST_DATA + 1];
    MPI_Datatype type = with_a_stray_byte(sample);
    memcpy(packed, data, sample.bytes);
    packed[sample.bytes] = region[0];
    MUST(MPI_Unpack(packed, sample.bytes + 1, &(int) {0}, region, 1, type, MPI_COMM_SELF));
    MPI_Type_free(&type);
}

/* The displacement of each byte of data. */
static void locate(Sample sample, int *places)
{
    static uint8_t digits[2][REGION], low[MOST_DATA], high[MOST_DATA];
    for (int at = 0; digits[1][REGION - 1] == 0; at++)
        digits[0][at] = at % 256, digits[1][at] = at / 256;
    pack(digits[0], sample, low);
    pack(digits[1], sample, high);
    for (int i = 0; i < sample.bytes; i++)
        places[i] = high[i] * 256 + low[i] - ORIGIN;
}

static bool repeats_a_byte(const int *places, int bytes)
{
    bool seen[REGION] = {0};
    for (int i = 0; i < bytes; seen[ORIGIN + places[i++]] = true)
        if (seen[ORIGIN + places[i]])
            return true;
    return false;
}

static void scramble(uint8_t *bytes, int length)
{
    for (int i = 0; i < length; i++)
        bytes[i] = draw(0, 255) + rank;
}

static void set_view(int displacement, MPI_Datatype etype, MPI_Datatype filetype, const char *how)
{
    displacement += rank * REGION;
    MUST(MPI_File_set_view(file, displacement, etype, filetype, how, MPI_INFO_NULL));
}

/* Alone or together, as drawn. Returns the count in bytes. */
static int transfer(bool write, MPI_Offset offset, void *buffer, int count, MPI_Datatype type)
{
    MPI_Status status;
    int bytes;
    bool together = draw(0, 1);
    MUST(write ? (together ? MPI_File_write_at_all : MPI_File_write_at)(file, offset, buffer, count,
                                                                        type, &status)
               : (together ? MPI_File_read_at_all : MPI_File_read_at)(file, offset, buffer, count,
                                                                      type, &status));
    MPI_Get_count(&status, MPI_BYTE, &bytes);
    return bytes;
}

static uint8_t region[REGION], expected[REGION], data[MOST_DATA], found[MOST_DATA];
static int places[MOST_DATA];

static void check_in_memory(Sample sample)
{
    MPI_Datatype type = sample.type;
    void *buffer = region + ORIGIN;
    int count = sample.count;
    if (draw(0, 3) == 0) {
        MPI_Aint address;
        MPI_Get_address(buffer, &address);
        MPI_Type_create_hindexed(1, &count, &address, sample.type, &type);
        MPI_Type_commit(&type);
        buffer = MPI_BOTTOM, count = 1;
        note(" from MPI_BOTTOM");
    }
    set_view(0, MPI_BYTE, MPI_BYTE, "native");
    scramble(region, REGION);
    pack(region, sample, data);
    EXPECT(transfer(true, 0, buffer, count, type) == sample.bytes, "a write's count is wrong");
    transfer(false, 0, found, sample.bytes, MPI_BYTE);
    EXPECT(memcmp(found, data, sample.bytes) == 0, "a write took the wrong memory");

    locate(sample, places);
    if (!repeats_a_byte(places, sample.bytes)) {
        memset(region, 0, REGION), memset(expected, 0, REGION);
        unpack(data, sample, expected);
        EXPECT(transfer(false, 0, buffer, count, type) == sample.bytes, "a read's count is wrong");
        EXPECT(memcmp(region, expected, REGION) == 0, "a read filled the wrong memory");
    }
    if (type != sample.type)
        MPI_Type_free(&type);
}

static bool makes_a_view(Sample sample)
{
    locate(sample, places);
    for (int i = 0; i < sample.bytes / sample.count; i++)
        if (places[i] <= (i == 0 ? -1 : places[i - 1]))
            return false;
    return true;
}

static void fill_region(void)
{
    set_view(0, MPI_BYTE, MPI_BYTE, "native");
    scramble(expected, REGION);
    transfer(true, 0, expected, REGION, MPI_BYTE);
}

static void compare_region(const char *what)
{
    set_view(0, MPI_BYTE, MPI_BYTE, "native");
    transfer(false, 0, region, REGION, MPI_BYTE);
    EXPECT(memcmp(region, expected, REGION) == 0, what);
}

static void check_as_view(Sample sample)
{
    if (!makes_a_view(sample)) {
        int code = MPI_File_set_view(file, ORIGIN, MPI_BYTE, sample.type, "native", MPI_INFO_NULL);
        EXPECT(code != MPI_SUCCESS, "a view that the standard forbids was accepted");
        return;
    }
    fill_region();
    set_view(ORIGIN, MPI_BYTE, sample.type, "native");
    int skip = draw(0, 1) * draw(0, sample.bytes), rest = sample.bytes - skip;
    pack(expected, sample, data);
    EXPECT(transfer(false, skip, found, rest, MPI_BYTE) == rest, "a view's count is wrong");
    EXPECT(memcmp(found, data + skip, rest) == 0, "a read took the wrong bytes of the file");
    if (rest > 0) {
        MPI_Offset offset;
        MUST(MPI_File_get_byte_offset(file, skip, &offset));
        EXPECT(offset == rank * REGION + ORIGIN + places[skip], "a byte offset is wrong");
    }
    if (!repeats_a_byte(places, sample.bytes)) {
        scramble(data + skip, rest);
        unpack(data, sample, expected);
        transfer(true, skip, data + skip, rest, MPI_BYTE);
        compare_region("a write changed the wrong bytes of the file");
    }
}

/* In external32, a portable type of MPI_LONG lies as the same type of 4-byte numbers does. */
static void check_scaled(void)
{
    only_leaf = MPI_INT32_T;
    Sample narrow = draw_sample();
    uint64_t next = state;
    only_leaf = MPI_LONG, state = narrow.drawn_from;
    MPI_Datatype wide = draw_committed();
    only_leaf = MPI_DATATYPE_NULL, state = next;

    if (narrow.bytes > 0 && makes_a_view(narrow) && !repeats_a_byte(places, narrow.bytes)) {
        static long numbers[MOST_DATA / 4];
        MPI_Aint extent;
        fill_region();
        set_view(ORIGIN, MPI_LONG, wide, "external32");
        MUST(MPI_File_get_type_extent(file, wide, &extent));
        EXPECT(extent == extent_of(narrow.type), "the extent in external32 is wrong");
        memset(data, 0, sizeof data);
        for (int i = 0; i < narrow.bytes / 4; i++)
            numbers[i] = data[4 * i + 3] = draw(1, 255);
        unpack(data, narrow, expected);
        transfer(true, 0, numbers, narrow.bytes / 4, MPI_LONG);
        compare_region("a write in external32 changed the wrong bytes of the file");
    }
    release(narrow.type), release(wide);
}

int main(int argc, char **argv)
{
    MPI_Info hints;
    start(argc, 3, "datatypes FILE FIRST_SEED SEEDS");
    MPI_Info_create(&hints);
    MPI_Info_set(hints, "romio_cb_read", "enable");
    MPI_Info_set(hints, "romio_cb_write", "enable");
    MUST(MPI_File_open(MPI_COMM_WORLD, argv[1], MPI_MODE_CREATE | MPI_MODE_RDWR, hints, &file));
    MPI_Info_free(&hints);
    for (seed = atol(argv[2]); seed < atol(argv[2]) + atol(argv[3]); seed++) {
        state = seed * 0x9e3779b97f4a7c15u;
        for (int round = 0; round < 2; round++) {
            tidy = round == 1;
            Sample sample = draw_sample();
            check_in_memory(sample);
            check_as_view(sample);
            release(sample.type);
        }
        check_scaled();
    }
    MUST(MPI_File_close(&file));
    return finish();
}
