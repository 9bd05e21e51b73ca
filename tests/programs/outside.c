/* Gets a file into the caches, changes it through POSIX behind the driver's back, and checks that
 * every rank sees the change after the next sync or open. */
#include "support.h"

#include <fcntl.h>
#include <unistd.h>

static const char usage[] = "outside sync|sync-read-only|reopen PREFIX:FILE";

typedef enum { OVERWRITE, GROW, CUT, REPLACE, REMOVE } Change;

enum { FIRST_SIZE = 300000, LARGEST = 1 << 20 };

static const char *name, *home;
static int size = FIRST_SIZE, version;
static uint8_t buffer[LARGEST];

static void write_through_posix(const char *path)
{
    int descriptor = open(path, O_WRONLY | O_CREAT, 0600);
    CHECK(descriptor >= 0 && write(descriptor, buffer, size) == size);
    CHECK(ftruncate(descriptor, size) == 0 && close(descriptor) == 0);
}

static void change_outside(Change change)
{
    version++;
    size = change == GROW ? size + 70001 : change == CUT ? size - 90001 : size;
    MPI_Barrier(MPI_COMM_WORLD);
    if (rank == 0) {
        char other[4096];
        snprintf(other, sizeof other, "%s.new", home);
        fill(buffer, 0, size, version);
        CHECK(change != REMOVE || unlink(home) == 0);
        write_through_posix(change == REPLACE ? other : home);
        CHECK(change != REPLACE || rename(other, home) == 0);
    }
    MPI_Barrier(MPI_COMM_WORLD);
}

static void write_through_mpi(MPI_File file)
{
    int from = size / ranks * rank, length = rank == ranks - 1 ? size - from : size / ranks;
    fill(buffer, from, length, ++version);
    MUST(MPI_File_write_at_all(file, from, buffer, length, MPI_BYTE, MPI_STATUS_IGNORE));
    MPI_Barrier(MPI_COMM_WORLD);
}

/* Reads several times, as a cache may admit only what is read again. */
static void verify_file(MPI_File file)
{
    for (int round = 0; round < 4; round++) {
        MPI_Status status;
        MPI_Offset found;
        int count;
        memset(buffer, 0, size);
        MUST(MPI_File_get_size(file, &found));
        CHECK(found == size);
        if (round % 2)
            MUST(MPI_File_read_at_all(file, 0, buffer, size, MPI_BYTE, &status));
        else
            MUST(MPI_File_read_at(file, 0, buffer, LARGEST, MPI_BYTE, &status));
        MPI_Get_count(&status, MPI_BYTE, &count);
        CHECK(count == size);
        verify(buffer, 0, size, version);
    }
    MPI_Barrier(MPI_COMM_WORLD);
}

static void across_syncs(bool writable)
{
    static const Change changes[] = {OVERWRITE, OVERWRITE, OVERWRITE, GROW, OVERWRITE, CUT};
    MPI_File file = open_file(name, writable ? MPI_MODE_RDWR : MPI_MODE_RDONLY);
    for (size_t i = 0; i < sizeof changes / sizeof *changes; i++) {
        if (writable)
            write_through_mpi(file);
        verify_file(file);
        if (writable)
            MUST(MPI_File_sync(file));
        change_outside(changes[i]);
        /* ROMIO returns an error for the sync of a read-only file, whatever the driver. */
        int code = MPI_File_sync(file);
        if (writable)
            MUST(code);
        verify_file(file);
    }
    MUST(MPI_File_close(&file));
}

static void across_opens(void)
{
    /* An overwrite may fall in the same tick of the file system's clock as our last write, and then
     * changes neither size nor time. It takes a few tries to be likely. */
    static const Change changes[] = {OVERWRITE, OVERWRITE, OVERWRITE, OVERWRITE, OVERWRITE,
                                     OVERWRITE, GROW,      CUT,       REPLACE,   REMOVE};
    for (size_t i = 0; i < sizeof changes / sizeof *changes; i++) {
        MPI_File file = open_file(name, MPI_MODE_RDWR);
        write_through_mpi(file);
        if (i % 2)
            verify_file(file);
        MUST(MPI_File_close(&file));
        /* The second change follows a close that leaves only clean data behind. */
        for (int again = 0; again < 2; again++) {
            change_outside(changes[i]);
            file = open_file(name, MPI_MODE_RDONLY);
            verify_file(file);
            MUST(MPI_File_close(&file));
        }
    }
}

int main(int argc, char **argv)
{
    start(argc, 2, usage);
    name = argv[2];
    CHECK(strchr(name, ':') != NULL);
    home = strchr(name, ':') + 1;
    change_outside(OVERWRITE);
    if (strcmp(argv[1], "reopen") == 0)
        across_opens();
    else
        across_syncs(strcmp(argv[1], "sync") == 0);
    return finish();
}
