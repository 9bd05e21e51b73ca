/* Measures what the service costs a program that is not doing I/O: the time of a small message
 * between ranks 0 and 1, and rank 0's processor time while it sleeps. FILE is open meanwhile. */
#include "support.h"

#include <time.h>

enum { TRIPS = 20000, SLEEP_SECONDS = 2 };

static double processor_seconds(void)
{
    struct timespec used;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used);
    return used.tv_sec + used.tv_nsec / 1e9;
}

int main(int argc, char **argv)
{
    start(argc, 1, "service_cost FILE");
    CHECK(ranks == 2);
    MPI_File file;
    MUST(MPI_File_open(MPI_COMM_WORLD, argv[1], MPI_MODE_CREATE | MPI_MODE_RDWR, MPI_INFO_NULL,
                       &file));

    double word = 0, begun = MPI_Wtime();
    for (int half = 0; half < 2 * TRIPS; half++) {
        if (half % 2 == rank)
            MPI_Send(&word, 1, MPI_DOUBLE, 1 - rank, 0, MPI_COMM_WORLD);
        else
            MPI_Recv(&word, 1, MPI_DOUBLE, 1 - rank, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    }
    double trip = (MPI_Wtime() - begun) / TRIPS, before = processor_seconds();
    nanosleep(&(struct timespec) {.tv_sec = SLEEP_SECONDS}, NULL);
    double share = (processor_seconds() - before) / SLEEP_SECONDS;
    if (rank == 0)
        printf("round trip %.2f us, idle %.2f%% of a core\n", trip * 1e6, share * 100);
    MUST(MPI_File_close(&file));
    return finish();
}
