/* Writes three versions of a file in small scattered blocks, each block by another rank than the
 * time before. The first two are synced. Then it closes the file, or one rank is killed.
 * It reports the first error instead of failing on it. */
#include "support.h"

#include <signal.h>

enum { BLOCK = 5000, BLOCKS = 1024, SCATTER = 389 };

static int first_error = MPI_SUCCESS;

static void note(int code)
{
    if (first_error == MPI_SUCCESS)
        first_error = code;
}

/* Version v covers every v-th block. */
static void write_version(MPI_File file, int version)
{
    uint8_t block[BLOCK];
    for (int turn = 0; turn < BLOCKS; turn++) {
        int index = turn * SCATTER % BLOCKS;
        if (index % version != 0 || (index / version + version) % ranks != rank)
            continue;
        fill(block, index * BLOCK, BLOCK, version);
        note(MPI_File_write_at(file, index * BLOCK, block, BLOCK, MPI_BYTE, MPI_STATUS_IGNORE));
    }
    MPI_Barrier(MPI_COMM_WORLD);
}

int main(int argc, char **argv)
{
    MPI_File file;
    MPI_Info info;
    start(argc, 2, "overwrite FILE close|kill-first|kill-last");
    MPI_Info_create(&info);
    MPI_Info_set(info, "cb_buffer_size", "1048576");
    MUST(MPI_File_open(MPI_COMM_WORLD, argv[1], MPI_MODE_CREATE | MPI_MODE_RDWR, info, &file));
    MPI_Info_free(&info);
    for (int version = 1; version <= 2; version++) {
        write_version(file, version);
        note(MPI_File_sync(file));
    }
    write_version(file, 3);
    if (strcmp(argv[2], "close") != 0) {
        MUST(first_error);
        if (rank == (strcmp(argv[2], "kill-first") == 0 ? 0 : ranks - 1)) {
            report("killed", "now");
            raise(SIGKILL);
        }
        MPI_Barrier(MPI_COMM_WORLD);
    }
    note(MPI_File_close(&file));
    report_result(first_error);
    return finish();
}
