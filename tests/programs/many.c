/* Keeps many files open at once, under the usual limit of 1024 descriptors. Each is written in
 * turn, read back by other ranks, closed, and checked with POSIX reads. */
#include "support.h"

#include <sys/resource.h>

enum { PIECE = 20011, PASSES = 2, DESCRIPTORS = 1024 };

static const char *name_of(const char *stem, int number)
{
    static char name[4096];
    snprintf(name, sizeof name, "%s.%d", stem, number);
    return name;
}

static void verify_home(const char *name, int version)
{
    size_t size = (size_t) PASSES * ranks * PIECE;
    uint8_t *bytes = allocate(size + 1);
    const char *colon = strchr(name, ':');
    FILE *home = fopen(colon ? colon + 1 : name, "rb");
    CHECK(home != NULL && fread(bytes, 1, size + 1, home) == size);
    verify(bytes, 0, size, version);
    fclose(home);
    free(bytes);
}

int main(int argc, char **argv)
{
    struct rlimit limit;
    start(argc, 2, "many STEM COUNT");
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    limit.rlim_cur = DESCRIPTORS;
    CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);

    int count = atoi(argv[2]);
    MPI_File *files = (MPI_File *) allocate(count * sizeof *files);
    uint8_t piece[PIECE];
    for (int i = 0; i < count; i++)
        files[i] = open_file(name_of(argv[1], i), MPI_MODE_CREATE | MPI_MODE_RDWR);
    for (int pass = 0; pass < PASSES; pass++) {
        int offset = (pass * ranks + rank) * PIECE;
        for (int i = 0; i < count; i++) {
            fill(piece, offset, PIECE, i);
            MUST((pass ? MPI_File_write_at_all : MPI_File_write_at)(files[i], offset, piece, PIECE,
                                                                    MPI_BYTE, MPI_STATUS_IGNORE));
        }
    }
    MPI_Barrier(MPI_COMM_WORLD);
    for (int i = 0; i < count; i++) {
        int offset = (i % PASSES * ranks + (rank + 1) % ranks) * PIECE;
        MUST(MPI_File_read_at(files[i], offset, piece, PIECE, MPI_BYTE, MPI_STATUS_IGNORE));
        verify(piece, offset, PIECE, i);
    }
    for (int i = 0; i < count; i++)
        MUST(MPI_File_close(&files[i]));
    MPI_Barrier(MPI_COMM_WORLD);
    for (int i = rank; i < count; i += ranks)
        verify_home(name_of(argv[1], i), i);
    free(files);
    return finish();
}
