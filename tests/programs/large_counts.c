/* Uses a datatype from each large-count constructor as a view and in memory. MPI_Pack, which does
 * not go through ROMIO, says which bytes the type selects. */
#include "support.h"

enum { ROOM = 4096 };

#define COUNTS(...) ((MPI_Count[]) {__VA_ARGS__})
#define CHECK_TYPE(constructor, ...)                                                               \
    (MUST(constructor(__VA_ARGS__, &type)), check(file, type, #constructor))

static void check(MPI_File file, MPI_Datatype type, const char *name)
{
    uint8_t whole[ROOM], expected[ROOM], found[ROOM] = {0};
    int size = 0;
    fill(whole, 0, ROOM, 0);
    MPI_Type_commit(&type);
    MPI_Pack(whole, 2, type, expected, ROOM, &size, MPI_COMM_SELF);

    MUST(MPI_File_set_view(file, 0, MPI_BYTE, MPI_BYTE, "native", MPI_INFO_NULL));
    MUST(MPI_File_write_at(file, 0, whole, 2, type, MPI_STATUS_IGNORE));
    MUST(MPI_File_read_at(file, 0, found, size, MPI_BYTE, MPI_STATUS_IGNORE));
    if (size == 0 || memcmp(found, expected, size) != 0)
        fail("%s selects the wrong bytes of memory", name);

    memset(found, 0, ROOM);
    MUST(MPI_File_write_at(file, 0, whole, ROOM, MPI_BYTE, MPI_STATUS_IGNORE));
    MUST(MPI_File_set_view(file, 0, MPI_BYTE, type, "native", MPI_INFO_NULL));
    MUST(MPI_File_read_at(file, 0, found, size, MPI_BYTE, MPI_STATUS_IGNORE));
    if (memcmp(found, expected, size) != 0)
        fail("%s selects the wrong bytes of the file", name);
    MPI_Type_free(&type);
}

/* Listing the blocks of this view would take minutes, and more memory than the machine has. */
static void check_counts_beyond_int(MPI_File file)
{
    const MPI_Count many = 5000000000;
    MPI_Datatype type;
    MPI_Offset offset;
    MPI_Status status;
    MPI_Count count;
    MPI_Type_vector_c(many, 1, 3, MPI_SHORT_INT, &type);
    MPI_Type_commit(&type);
    MUST(MPI_File_write_at(file, 0, "0123456789abcdefghijklmnopq", 27, MPI_BYTE, &status));
    MUST(MPI_File_set_view(file, 0, MPI_BYTE, type, "native", MPI_INFO_NULL));
    MUST(MPI_File_get_byte_offset(file, (many - 1) * 6 + 2, &offset));
    CHECK(offset == (many - 1) * 24 + 4);

    /* Only the pages that the read fills are ever given memory. */
    char *buffer = (char *) allocate(INT32_MAX + 9u);
    MUST(MPI_File_read_all_c(file, buffer, INT32_MAX + 9u, MPI_BYTE, &status));
    MPI_Get_count_c(&status, MPI_BYTE, &count);
    CHECK(count == 8 && strcmp(buffer, "014567op") == 0);
    free(buffer);
    MUST(MPI_File_set_size(file, 0));
    MPI_Type_free(&type);
}

int main(int argc, char **argv)
{
    MPI_Datatype type, gapped;
    start(argc, 1, "large_counts FILE [--beyond-int]");
    MPI_File file = open_file(argv[1], MPI_MODE_CREATE | MPI_MODE_RDWR);
    if (argc > 2)
        check_counts_beyond_int(file);
    MPI_Type_vector_c(2, 1, 3, MPI_SHORT, &gapped);
    CHECK_TYPE(MPI_Type_contiguous_c, 5, MPI_INT);
    CHECK_TYPE(MPI_Type_contiguous_c, 5, gapped);
    CHECK_TYPE(MPI_Type_vector, 3, 2, 5, gapped);
    CHECK_TYPE(MPI_Type_vector_c, 3, 2, 5, MPI_INT);
    CHECK_TYPE(MPI_Type_create_hvector_c, 3, 2, 52, gapped);
    CHECK_TYPE(MPI_Type_indexed_c, 3, COUNTS(2, 1, 4), COUNTS(1, 5, 9), MPI_INT);
    CHECK_TYPE(MPI_Type_create_hindexed_c, 3, COUNTS(2, 1, 4), COUNTS(4, 40, 72), MPI_INT);
    CHECK_TYPE(MPI_Type_create_indexed_block_c, 3, 2, COUNTS(0, 5, 9), MPI_INT);
    CHECK_TYPE(MPI_Type_create_hindexed_block_c, 3, 2, COUNTS(0, 20, 64), MPI_INT);
    CHECK_TYPE(MPI_Type_create_struct_c, 2, COUNTS(3, 2), COUNTS(0, 32),
               (MPI_Datatype[]) {MPI_INT, gapped});
    CHECK_TYPE(MPI_Type_create_resized_c, MPI_INT, 0, 28);
    CHECK_TYPE(MPI_Type_create_subarray_c, 2, COUNTS(7, 9), COUNTS(3, 4), COUNTS(1, 2),
               MPI_ORDER_FORTRAN, MPI_INT);
    CHECK_TYPE(MPI_Type_create_darray_c, 6, 4, 2, COUNTS(8, 12),
               (int[]) {MPI_DISTRIBUTE_BLOCK, MPI_DISTRIBUTE_CYCLIC},
               (int[]) {MPI_DISTRIBUTE_DFLT_DARG, 2}, (int[]) {2, 3}, MPI_ORDER_C, MPI_INT);
    MPI_Type_free(&gapped);
    MUST(MPI_File_close(&file));
    return finish();
}
