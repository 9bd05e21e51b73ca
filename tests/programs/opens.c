/* One file under several opens at once, ordered as MPI asks: by sync, barrier, sync.
 * It leaves version 0 of the pieces, written last and never synced. */
#include "support.h"

#include <time.h>
#include <unistd.h>

#include "pieces.h"

enum { MOST_OPENS = 2 };

/* This job's number if there are two, else -1. */
static int job = -1;

/* Two jobs meet by leaving marks in the working directory. */
static void barrier(void)
{
    static int meetings;
    MPI_Barrier(MPI_COMM_WORLD);
    if (job >= 0 && rank == 0) {
        char mine[32], theirs[32];
        snprintf(mine, sizeof mine, "meeting-%d-%d", meetings, job);
        snprintf(theirs, sizeof theirs, "meeting-%d-%d", meetings++, 1 - job);
        FILE *mark = fopen(mine, "w");
        CHECK(mark != NULL && fclose(mark) == 0);
        for (int tries = 0; access(theirs, F_OK) != 0; tries++) {
            if (tries == 6000)
                fail("the other job did not come to %s", theirs);
            nanosleep(&(struct timespec) {.tv_nsec = 10000000}, NULL);
        }
    }
    MPI_Barrier(MPI_COMM_WORLD);
}

static void fence(MPI_File *files, int opens)
{
    for (int half = 0; half < 2; half++) {
        for (int i = 0; i < opens; i++)
            MUST(MPI_File_sync(files[i]));
        if (half == 0)
            barrier();
    }
}

int main(int argc, char **argv)
{
    static const char usage[] = "opens FILE self|twice|first-job|second-job";
    start(argc, 2, usage);
    MPI_Comm comm = MPI_COMM_WORLD;
    int opens = 1;
    if (strcmp(argv[2], "self") == 0)
        comm = MPI_COMM_SELF;
    else if (strcmp(argv[2], "twice") == 0)
        opens = MOST_OPENS;
    else if (strcmp(argv[2], "first-job") == 0)
        job = 0;
    else if (strcmp(argv[2], "second-job") == 0)
        job = 1;
    else
        fail("usage: %s", usage);
    int writers = ranks * (job < 0 ? opens : 2), first = job == 1 ? ranks + rank : rank;

    MPI_File files[MOST_OPENS];
    for (int version = 3; version >= 0; version--) {
        for (int i = 0; i < opens; i++) {
            /* A later open thus comes to a file with writes under way. */
            if (version == 3)
                files[i] = open_on(comm, argv[1]);
            write_pieces(files[i], first + i * ranks, writers, version);
        }
        if (version == 0)
            break;
        fence(files, opens);
        for (int i = 0; i < opens; i++)
            verify_pieces(files[i], version);
        fence(files, opens);
    }
    for (int i = 0; i < opens; i++)
        MUST(MPI_File_close(&files[i]));
    barrier();
    files[0] = open_on(comm, argv[1]);
    verify_pieces(files[0], 0);
    MUST(MPI_File_close(&files[0]));
    return finish();
}
