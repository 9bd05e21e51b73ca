/* Writes checkpoints with idle time after each, and prints the seconds that each rank spent on them
 * and in MPI_Finalize. It knows nothing of the driver. */
#define _POSIX_C_SOURCE 200809L
#include "checkpoint.h"

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

void require(int good, const char *what)
{
    if (!good) {
        fprintf(stderr, "checkpoint: failed: %s\n", what);
        exit(EXIT_FAILURE);
    }
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void fill(Array array, uint64_t salt)
{
    for (int64_t row = 0; row < array.rows; row++)
        for (int64_t column = 0; column < array.width; column++) {
            uint64_t index = row * array.columns + array.first + column;
            array.values[row * array.width + column] = (index + 1) * 0x9e3779b97f4a7c15 ^ salt;
        }
}

int main(int argc, char **argv)
{
    int rank, ranks;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    require(argc == 7, "usage: checkpoint NAME FILES FILE_BYTES PIECE_BYTES IDLE_MS SEED");
    int64_t files = atoll(argv[2]), bytes = atoll(argv[3]), piece = atoll(argv[4]);
    int64_t idle = atoll(argv[5]), seed = atoll(argv[6]), width = piece / 8;
    REQUIRE(files > 0 && width > 0 && bytes % (8 * width * ranks) == 0);

    /* All data is ready beforehand, so that a driver gets no time beyond the idling. */
    Array *arrays = calloc(files, sizeof *arrays);
    REQUIRE(arrays != NULL);
    for (int64_t file = 0; file < files; file++) {
        int64_t columns = width * ranks;
        arrays[file] = (Array) {bytes / 8 / columns, columns, width * rank, width, malloc(bytes / ranks)};
        REQUIRE(arrays[file].values != NULL);
        fill(arrays[file], seed * files + file);
    }

    MPI_Barrier(MPI_COMM_WORLD);
    double start = now();
    for (int64_t file = 0; file < files; file++) {
        char name[4096];
        snprintf(name, sizeof name, "%s.%lld", argv[1], (long long) file);
        write_checkpoint(name, &arrays[file]);
        nanosleep(&(struct timespec) {idle / 1000, idle % 1000 * 1000000}, NULL);
    }
    MPI_Finalize();
    /* A late wake-up may be the driver's doing, so only the time asked for is left out. */
    printf("seconds %.6f\n", now() - start - files * idle / 1e3);
    return EXIT_SUCCESS;
}
