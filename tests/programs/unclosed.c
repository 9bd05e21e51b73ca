/* Writes version 0 of the pieces, and ends with no close or sync. */
#include "support.h"

#include <time.h>

#include "pieces.h"

int main(int argc, char **argv)
{
    start(argc, 2, "unclosed FILE no-handlers|no-finalize|LATE_RANK");
    MPI_File file = open_on(MPI_COMM_WORLD, argv[1]);
    /* This rank writes only after the others have had the time to leave. */
    if (argv[2][0] != 'n' && rank == atoi(argv[2]))
        nanosleep(&(struct timespec) {.tv_nsec = 500000000}, NULL);
    write_pieces(file, rank, ranks, 0);
    if (strcmp(argv[2], "no-finalize") == 0) {
        /* The launcher kills the others when this rank has gone. */
        MPI_Barrier(MPI_COMM_WORLD);
        if (rank == ranks - 1)
            return EXIT_FAILURE;
        nanosleep(&(struct timespec) {.tv_sec = 60}, NULL);
    }
    MPI_Finalize();
    if (strcmp(argv[2], "no-handlers") == 0)
        _Exit(EXIT_SUCCESS);
    return EXIT_SUCCESS;
}
