/* The program is told the thread level that it asked for, whatever the driver has asked for.
 * It writes the pieces, and leaves the close to an attribute of MPI_COMM_SELF, as HDF5 does. */
#include "support.h"

#include "pieces.h"

static MPI_File file;

static int close_at_finalize(MPI_Comm self, int key, void *value, void *state)
{
    (void) self, (void) key, (void) value, (void) state;
    write_pieces(file, rank, ranks, 0);
    return MPI_File_close(&file);
}

int main(int argc, char **argv)
{
    int asked = MPI_THREAD_SINGLE, provided = asked, queried, key;
    CHECK(argc == 3);
    if (strcmp(argv[2], "init") == 0) {
        MPI_Init(NULL, NULL);
    } else {
        asked = strcmp(argv[2], "funneled") == 0 ? MPI_THREAD_FUNNELED : MPI_THREAD_MULTIPLE;
        MPI_Init_thread(NULL, NULL, asked, &provided);
    }
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    MPI_Query_thread(&queried);
    CHECK(provided == asked && queried == asked);

    for (int version = 2; version > 0; version--) {
        if (version == 1)
            MUST(MPI_File_close(&file));
        file = open_on(MPI_COMM_WORLD, argv[1]);
        write_pieces(file, ranks - 1 - rank, ranks, version);
        MPI_Barrier(MPI_COMM_WORLD);
        verify_pieces(file, version);
        MPI_Barrier(MPI_COMM_WORLD);
    }
    MPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, close_at_finalize, &key, NULL);
    MPI_Comm_set_attr(MPI_COMM_SELF, key, NULL);
    return finish();
}
