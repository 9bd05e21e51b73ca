/* Checks the bytes that external32 puts in a file against those that the standard prescribes. */
#include "support.h"

#include "every_call.h"

#include <complex.h>
#include <stddef.h>
#include <wchar.h>

static MPI_File file;

/* Compares the file, from `offset`, with bytes in hexadecimal that spaces may separate. */
static void expect_bytes(const char *what, MPI_Offset offset, const char *hex)
{
    uint8_t found[256] = {0};
    unsigned expected;
    MUST(MPI_File_set_view(file, 0, MPI_BYTE, MPI_BYTE, "native", MPI_INFO_NULL));
    MUST(MPI_File_read_at(file, offset, found, sizeof found, MPI_BYTE, MPI_STATUS_IGNORE));
    for (int at = 0, used; sscanf(hex, " %2x%n", &expected, &used) == 1; at++, hex += used)
        if (found[at] != expected)
            fail("%s: byte %d is %02x in the file, not %02x", what, at, found[at], expected);
    MPI_Barrier(MPI_COMM_WORLD);
}

static void expect_size(MPI_Offset expected)
{
    MPI_Offset size;
    MUST(MPI_File_get_size(file, &size));
    CHECK(size == expected);
}

static void restart(MPI_Datatype etype, MPI_Datatype filetype)
{
    MUST(MPI_File_set_size(file, 0));
    MUST(MPI_File_set_view(file, 0, etype, filetype, "external32", MPI_INFO_NULL));
}

typedef struct {
    char tag;
    long number;
    double unused;
    wchar_t letter;
    long double real;
    bool truth;
    float complex wave;
} Record;

#define RECORD_BYTES "fffffffe 20ac c0004000000000000000000000000000 01 3f800000 40000000"
enum { RECORD_SIZE = 32, RECORDS = 2 };

static MPI_Datatype record_type(void)
{
    MPI_Datatype type, types[] = {MPI_CHAR,        MPI_LONG,   MPI_WCHAR,
                                  MPI_LONG_DOUBLE, MPI_C_BOOL, MPI_C_FLOAT_COMPLEX};
    MPI_Aint places[] = {offsetof(Record, tag),  offsetof(Record, number), offsetof(Record, letter),
                         offsetof(Record, real), offsetof(Record, truth),  offsetof(Record, wave)};
    MPI_Type_create_struct(6, (int[]) {1, 1, 1, 1, 1, 1}, places, types, &type);
    MPI_Type_create_resized(type, 0, sizeof(Record), &type);
    return committed(type);
}

static void records_by_every_call(void)
{
    MPI_Datatype type = record_type();
    for (Way way = 0; way < WAY_COUNT; way++) {
        Record out[RECORDS], in[RECORDS];
        char hex[100];
        for (int i = 0; i < RECORDS; i++) {
            out[i] = (Record) {rank * RECORDS + i, -2, 1, 0x20ac, -2.5L, true, 1 + 2 * I};
            in[i] = (Record) {.tag = -1, .unused = 9};
        }
        restart(MPI_BYTE, MPI_BYTE);
        for (int write = 1; write >= 0; write--) {
            MPI_Count bytes = call_in_rank_order(file, way, write, RECORDS * RECORD_SIZE,
                                                 write ? out : in, RECORDS, type);
            int size;
            MPI_Type_size(type, &size);
            CHECK(bytes == RECORDS * size);
        }
        expect_size(ranks * RECORDS * RECORD_SIZE);
        for (int i = 0; i < RECORDS; i++) {
            CHECK(in[i].tag == out[i].tag && in[i].number == -2 && in[i].unused == 9);
            CHECK(in[i].letter == 0x20ac && in[i].real == -2.5L);
            CHECK(in[i].truth && in[i].wave == out[i].wave);
            snprintf(hex, sizeof hex, "%02x " RECORD_BYTES, out[i].tag);
            expect_bytes(ways[way].name, out[i].tag * RECORD_SIZE, hex);
        }
    }
}

/* `value` is static, so that its padding is zero. */
#define CHECK_TYPE(type, c_type, hex, ...)                                                         \
    do {                                                                                           \
        static const c_type value = __VA_ARGS__;                                                   \
        check_type(#type, type, &value, sizeof value, hex);                                        \
    } while (0)

static void check_type(const char *name, MPI_Datatype type, const void *value, size_t size,
                       const char *hex)
{
    uint8_t back[64] = {0};
    MPI_Aint extent, external = strlen(hex) / 2;
    restart(type, type);
    MUST(MPI_File_get_type_extent(file, type, &extent));
    if (extent != external)
        fail("%s has the extent %ld in the file, not %ld", name, (long) extent, (long) external);
    MUST(MPI_File_write_at(file, rank, value, 1, type, MPI_STATUS_IGNORE));
    MUST(MPI_File_read_at(file, rank, back, 1, type, MPI_STATUS_IGNORE));
    if (memcmp(back, value, size) != 0)
        fail("%s came back changed", name);
    expect_bytes(name, rank * external, hex);
    expect_size(ranks * external);
    MPI_Barrier(MPI_COMM_WORLD);
}

#define PAIR(first) struct { first value; int index; }

static void predefined_types(void)
{
    MPI_Datatype f90_integer, f90_real, f90_complex;
    CHECK_TYPE(MPI_SHORT, short, "fffd", -3);
    CHECK_TYPE(MPI_INT, int, "01020304", 0x01020304);
    CHECK_TYPE(MPI_LONG, long, "80000000", -2147483648);
    CHECK_TYPE(MPI_UNSIGNED_LONG, unsigned long, "fffffffe", 0xfffffffe);
    CHECK_TYPE(MPI_LONG_LONG, long long, "0102030405060708", 0x0102030405060708);
    CHECK_TYPE(MPI_AINT, MPI_Aint, "fffffffffffffffb", -5);
    CHECK_TYPE(MPI_WCHAR, wchar_t, "ff21", 0xff21);
    CHECK_TYPE(MPI_LOGICAL, int, "00000001", 1);
    CHECK_TYPE(MPI_DOUBLE, double, "3ff8000000000000", 1.5);
    CHECK_TYPE(MPI_LONG_DOUBLE, long double, "3fff0000000000000010000000000000", 1 + 0x1p-60L);
    CHECK_TYPE(MPI_COMPLEX, float complex, "3f800000c0000000", 1 - 2 * I);
    CHECK_TYPE(MPI_DOUBLE_COMPLEX, double complex, "3ff00000000000004000000000000000", 1 + 2 * I);
    CHECK_TYPE(MPI_C_LONG_DOUBLE_COMPLEX, long double complex,
               "3fff000000000000000000000000000040000000000000000000000000000000", 1 + 2 * I);
    CHECK_TYPE(MPI_2INT, PAIR(int), "0000000100000002", {1, 2});
    CHECK_TYPE(MPI_SHORT_INT, PAIR(short), "000100000002", {1, 2});
    CHECK_TYPE(MPI_LONG_INT, PAIR(long), "ffffffff00000002", {-1, 2});
    CHECK_TYPE(MPI_DOUBLE_INT, PAIR(double), "3ff000000000000000000002", {1, 2});
    CHECK_TYPE(MPI_LONG_DOUBLE_INT, PAIR(long double), "3fff000000000000000000000000000000000002",
               {1, 2});
    MPI_Type_create_f90_integer(4, &f90_integer);
    MPI_Type_create_f90_real(10, MPI_UNDEFINED, &f90_real);
    MPI_Type_create_f90_complex(5, 20, &f90_complex);
    CHECK_TYPE(f90_integer, short, "0102", 0x0102);
    CHECK_TYPE(f90_real, double, "4000000000000000", 2);
    CHECK_TYPE(f90_complex, float complex, "3f80000040000000", 1 + 2 * I);
}

/* Strides that count elements shrink with MPI_LONG, and those that count bytes do not. */
static void scaled_views(void)
{
    MPI_Datatype by_elements, by_bytes;
    MPI_Offset found;
    MPI_Type_vector(2, 1, 2, MPI_LONG, &by_elements);
    MPI_Type_create_hvector(2, 1, 6, MPI_LONG, &by_bytes);
    const struct {
        MPI_Datatype type;
        MPI_Offset third;
        const char *hex;
    } views[] = {
        {committed(by_elements), 12, "00000001 00000000 00000002 00000003"},
        {committed(by_bytes), 10, "00000001 0000 00000002 00000003"},
    };
    for (int i = 0; i < 2; i++) {
        restart(MPI_LONG, views[i].type);
        MUST(MPI_File_write_ordered(file, (long[]) {1, 2, 3}, rank == 0 ? 3 : 0, MPI_LONG,
                                    MPI_STATUS_IGNORE));
        MPI_Barrier(MPI_COMM_WORLD);
        MUST(MPI_File_get_position_shared(file, &found));
        CHECK(found == 3);
        MUST(MPI_File_get_byte_offset(file, 2, &found));
        CHECK(found == views[i].third);
        MUST(MPI_File_seek(file, 0, MPI_SEEK_END));
        MUST(MPI_File_get_position(file, &found));
        CHECK(found == 3);
        expect_bytes("a view", 0, views[i].hex);
    }
}

int main(int argc, char **argv)
{
    static const char usage[] = "external32 FILE calls|types|views";
    start(argc, 2, usage);
    file = open_file(argv[1], MPI_MODE_CREATE | MPI_MODE_RDWR);
    if (strcmp(argv[2], "calls") == 0)
        records_by_every_call();
    else if (strcmp(argv[2], "types") == 0)
        predefined_types();
    else if (strcmp(argv[2], "views") == 0)
        scaled_views();
    else
        fail("usage: %s", usage);
    MUST(MPI_File_close(&file));
    return finish();
}
