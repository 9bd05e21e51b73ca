/* Rank 0 writes, then reads, more than 2 GiB in one request; the other ranks join the collective
 * call with nothing. Either the write or the read is collective. */
#include "support.h"

#include <sys/mman.h>
#include <unistd.h>

static const char usage[] = "large collective-write|collective-read FILE";

/* A window is a whole number of pages and of the pattern's periods, so all windows are alike. */
enum { WINDOW = 251 << 16, WINDOWS = 132, OFFSET = 4099 };
static const int64_t total = (int64_t) WINDOW * WINDOWS;

/* The first window, the one at 2 GiB and the last get memory of their own, and the rest share one
 * window's worth. That spares the machine 2 GiB, and still shows a length cut to 31 bits. */
static int slot_of(int64_t window)
{
    return window == 0 ? 0 : window == INT32_MAX / WINDOW ? 1 : window == WINDOWS - 1 ? 2 : 3;
}

static uint8_t *map_buffer(void)
{
    FILE *backing = tmpfile();
    CHECK(backing && ftruncate(fileno(backing), 4 * WINDOW) == 0);
    uint8_t *buffer = mmap(NULL, total, PROT_NONE, MAP_SHARED, fileno(backing), 0);
    CHECK(buffer != MAP_FAILED);
    for (int64_t window = 0; window < WINDOWS; window++)
        CHECK(mmap(buffer + window * WINDOW, WINDOW, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED,
                   fileno(backing), (off_t) slot_of(window) * WINDOW) != MAP_FAILED);
    fclose(backing);
    return buffer;
}

static void check_count(const MPI_Status *status, MPI_Datatype type)
{
    MPI_Count bytes;
    MPI_Get_elements_x(status, type, &bytes);
    CHECK(bytes == (rank == 0 ? total : 0));
}

int main(int argc, char **argv)
{
    /* One window of each slot. */
    const int64_t samples[] = {0, WINDOW, INT32_MAX / WINDOW * WINDOW, total - WINDOW};
    MPI_Datatype window;
    MPI_Status status;
    MPI_Offset size;
    start(argc, 2, usage);
    bool collective_write = strcmp(argv[1], "collective-write") == 0;
    int count = rank == 0 ? WINDOWS : 0;
    uint8_t *buffer = rank == 0 ? map_buffer() : allocate(1);
    MPI_Type_contiguous(WINDOW, MPI_BYTE, &window);
    MPI_Type_commit(&window);

    MPI_File file = open_file(argv[2], MPI_MODE_CREATE | MPI_MODE_RDWR | MPI_MODE_DELETE_ON_CLOSE);
    for (int i = 0; rank == 0 && i < 4; i++)
        fill(buffer + samples[i], OFFSET + samples[i], WINDOW, slot_of(samples[i] / WINDOW));
    MUST((collective_write ? MPI_File_write_at_all : MPI_File_write_at)(file, OFFSET, buffer, count,
                                                                        window, &status));
    check_count(&status, window);
    MPI_Barrier(MPI_COMM_WORLD);
    MUST(MPI_File_get_size(file, &size));
    CHECK(size == OFFSET + total);

    /* Small reads from the last rank look into every window, which the large read cannot. */
    for (int64_t at = WINDOW / 2; rank == ranks - 1 && at < total; at += WINDOW) {
        uint8_t piece[512];
        MUST(MPI_File_read_at(file, OFFSET + at, piece, sizeof piece, MPI_BYTE, &status));
        verify(piece, OFFSET + at, sizeof piece, slot_of(at / WINDOW));
    }

    for (int i = 0; rank == 0 && i < 4; i++)
        memset(buffer + samples[i], 0, WINDOW);
    MUST((collective_write ? MPI_File_read_at : MPI_File_read_at_all)(file, OFFSET, buffer, count,
                                                                      window, &status));
    check_count(&status, window);
    for (int i = 0; rank == 0 && i < 4; i++)
        verify(buffer + samples[i], OFFSET + samples[i], WINDOW, slot_of(samples[i] / WINDOW));

    /* Cutting the file first saves the close from sending all of it to the disk. */
    MPI_Barrier(MPI_COMM_WORLD);
    MUST(MPI_File_set_size(file, 0));
    MUST(MPI_File_close(&file));
    MPI_Type_free(&window);
    return finish();
}
