/* Opens, writes, reads and closes files again and again. Then the process must have the threads,
 * descriptors, mappings and heap that it had after the first few rounds. */
#include "support.h"

#include <dirent.h>
#include <malloc.h>
#include <time.h>

enum { WARM_UP = 50, FILES = 3, LENGTH = 10000 };
/* The allocator and the C library keep some freed memory and thread stacks. A leak of the smallest
 * kind in every round outgrows these. */
enum { SPARE_HEAP = 96 << 10, SPARE_MAPPINGS = 24 };

struct holdings {
    long threads, descriptors, mappings, heap;
};

static long entries(const char *path)
{
    long count = 0;
    DIR *directory = opendir(path);
    CHECK(directory != NULL);
    while (readdir(directory))
        count++;
    closedir(directory);
    return count;
}

static long lines(const char *path)
{
    long count = 0;
    FILE *text = fopen(path, "r");
    CHECK(text != NULL);
    for (int letter; (letter = getc(text)) != EOF;)
        count += letter == '\n';
    fclose(text);
    return count;
}

static struct holdings holdings(void)
{
    /* A thread stays listed for a moment after it has been joined. */
    for (int tries = 0; tries < 500 && entries("/proc/self/task") > 3; tries++)
        nanosleep(&(struct timespec) {.tv_nsec = 10000000}, NULL);
    struct mallinfo2 heap = mallinfo2();
    return (struct holdings) {entries("/proc/self/task"), entries("/proc/self/fd"),
                              lines("/proc/self/maps"), heap.uordblks + heap.hblkhd};
}

static void use(const char *stem, int round)
{
    char name[4096];
    uint8_t bytes[LENGTH];
    MPI_Offset own = rank * LENGTH, other = (rank + 1) % ranks * LENGTH;
    snprintf(name, sizeof name, "%s%d", stem, round % FILES);
    MPI_File file = open_file(name, MPI_MODE_CREATE | MPI_MODE_RDWR);
    fill(bytes, own, LENGTH, round);
    MUST(MPI_File_write_at_all(file, own, bytes, LENGTH, MPI_BYTE, MPI_STATUS_IGNORE));
    if (round % 10 == 0)
        MUST(MPI_File_sync(file));
    MPI_Barrier(MPI_COMM_WORLD);
    MUST(MPI_File_read_at(file, other, bytes, LENGTH, MPI_BYTE, MPI_STATUS_IGNORE));
    verify(bytes, other, LENGTH, round);
    MUST(MPI_File_close(&file));
}

int main(int argc, char **argv)
{
    char text[200];
    start(argc, 2, "churn STEM ROUNDS");
    for (int round = 0; round < WARM_UP; round++)
        use(argv[1], round);
    struct holdings before = holdings();
    for (int round = 0; round < atoi(argv[2]); round++)
        use(argv[1], round);
    struct holdings after = holdings();
    snprintf(text, sizeof text, "%ld threads, %ld descriptors, %ld mappings, %ld bytes of heap",
             after.threads - before.threads, after.descriptors - before.descriptors,
             after.mappings - before.mappings, after.heap - before.heap);
    report("gained", text);
    CHECK(after.threads == before.threads && after.descriptors == before.descriptors);
    CHECK(after.mappings <= before.mappings + SPARE_MAPPINGS);
    CHECK(after.heap <= before.heap + SPARE_HEAP);
    return finish();
}
