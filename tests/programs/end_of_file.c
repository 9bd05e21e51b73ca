/* Reads across the end of the file in every way. Rank 0 finds all of its numbers, rank 1 some and
 * the others none. The file is opened with HINT, if one is given. */
#include "support.h"

#include "every_call.h"

enum { ASKED = 3000, PRESENT = ASKED + 1234, DISPLACEMENT = 10, UNTOUCHED = -7 };

static MPI_File file;

/* `file_step` and `memory_step` are 1 for adjacent numbers, and more for gaps between them. */
static void read_across(Way way, const char *representation, int file_step, int memory_step)
{
    static int numbers[2 * ASKED];
    MPI_Datatype spaced;
    MPI_Offset pointer;
    int expected = rank == 0 ? ASKED : rank == 1 ? PRESENT - ASKED : 0;
    char doing[100];
    snprintf(doing, sizeof doing, "%s, %s, steps %d and %d", ways[way].name, representation,
             file_step, memory_step);

    for (int i = 0; i < 2 * ASKED; i++)
        numbers[i] = UNTOUCHED;
    MPI_Type_create_resized(MPI_INT, 0, memory_step * sizeof(int), &spaced);
    MPI_Type_commit(&spaced);
    MPI_Count bytes = call_in_rank_order(file, way, false, ASKED, numbers, ASKED, spaced);
    MPI_Type_free(&spaced);
    if (bytes != expected * (MPI_Count) sizeof(int))
        fail("%s: the count is %lld bytes, not %d numbers", doing, (long long) bytes, expected);
    for (int i = 0; i < 2 * ASKED; i++) {
        bool read = i % memory_step == 0 && i / memory_step < expected;
        if (numbers[i] != (read ? rank * ASKED + i / memory_step : UNTOUCHED))
            fail("%s: number %d of the buffer is %d", doing, i, numbers[i]);
    }

    if (ways[way].pointer == INDIVIDUAL) {
        MUST(MPI_File_get_position(file, &pointer));
        if (pointer != rank * ASKED + (ways[way].timing == NONBLOCKING ? ASKED : expected))
            fail("%s: the pointer is at %lld", doing, (long long) pointer);
    } else if (ways[way].pointer == SHARED) {
        MUST(MPI_File_get_position_shared(file, &pointer));
        if (pointer != ranks * ASKED)
            fail("%s: the shared pointer is at %lld", doing, (long long) pointer);
    }
}

/* Nothing is synced, so the end may be known only to the driver. */
static void write_numbers(const char *representation, int file_step)
{
    static int numbers[PRESENT];
    MPI_Datatype spaced;
    MPI_Offset end;
    for (int i = 0; i < PRESENT; i++)
        numbers[i] = i;
    MUST(MPI_File_set_size(file, 0));
    MPI_Type_create_resized(MPI_INT, 0, file_step * sizeof(int), &spaced);
    MUST(MPI_File_set_view(file, DISPLACEMENT, MPI_INT, committed(spaced), representation,
                           MPI_INFO_NULL));
    MPI_Type_free(&spaced);
    MUST(MPI_File_seek(file, 0, MPI_SEEK_END));
    MUST(MPI_File_get_position(file, &end));
    CHECK(end == 0);
    MPI_Barrier(MPI_COMM_WORLD);
    MUST(MPI_File_write_at_all(file, 0, numbers, rank == ranks - 1 ? PRESENT : 0, MPI_INT,
                               MPI_STATUS_IGNORE));
    MPI_Barrier(MPI_COMM_WORLD);
}

int main(int argc, char **argv)
{
    MPI_Info hints;
    start(argc, 1, "end_of_file FILE [HINT VALUE]");
    CHECK(ranks >= 3);
    MPI_Info_create(&hints);
    if (argc > 3)
        MPI_Info_set(hints, argv[2], argv[3]);
    MUST(MPI_File_open(MPI_COMM_WORLD, argv[1], MPI_MODE_CREATE | MPI_MODE_RDWR, hints, &file));
    MPI_Info_free(&hints);
    for (int variant = 0; variant < 8; variant++) {
        const char *representation = variant & 2 ? "external32" : "native";
        int file_step = variant & 1 ? 1 : 3;
        MUST(MPI_File_set_atomicity(file, variant >= 4));
        write_numbers(representation, file_step);
        for (Way way = 0; way < WAY_COUNT; way++)
            for (int memory_step = 1; memory_step <= 2; memory_step++)
                read_across(way, representation, file_step, memory_step);
    }
    MUST(MPI_File_close(&file));
    return finish();
}
