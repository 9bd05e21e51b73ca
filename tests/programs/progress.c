/* Correct programs that hang if a driver waits for other ranks at the wrong time, or waits without
 * letting MPI make progress. Each scenario runs with every rank in turn as the early one. */
#include "support.h"

static const char usage[] = "progress pending-send|early-start|two-outstanding|one-brief FILE";

/* Far more than a socket buffers, so the send advances only while its rank is inside MPI. */
enum { MESSAGE = 24 << 20 };

/* The late rank joins the collective write only once it has the early rank's whole message. */
static void pending_send(MPI_File file, int early, int version)
{
    static uint8_t message[MESSAGE];
    MPI_Request request = MPI_REQUEST_NULL;
    int late = (early + 1) % ranks;
    if (rank == early)
        MPI_Isend(message, MESSAGE, MPI_BYTE, late, 0, MPI_COMM_WORLD, &request);
    if (rank == late)
        MPI_Recv(message, MESSAGE, MPI_BYTE, early, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    write_share(file, version);
    MPI_Wait(&request, MPI_STATUS_IGNORE);
}

/* Each rank starts its write only after the start has returned on the rank before it. */
static void early_start(MPI_File file, int early, int version)
{
    static uint8_t share[SHARE];
    MPI_Request request;
    int before = (rank + ranks - 1) % ranks, after = (rank + 1) % ranks;
    fill_share(share, version);
    if (rank != early)
        MPI_Recv(NULL, 0, MPI_BYTE, before, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    MUST(MPI_File_iwrite_at_all(file, 0, share, SHARE, MPI_BYTE, &request));
    if (after != early)
        MPI_Send(NULL, 0, MPI_BYTE, after, 0, MPI_COMM_WORLD);
    MUST(MPI_Wait(&request, MPI_STATUS_IGNORE));
}

/* Two writes are under way at once, and one rank waits for them in the other order. */
static void two_outstanding(MPI_File file, int early, int version)
{
    static uint8_t share[SHARE];
    MPI_Request requests[2];
    fill_share(share, version);
    MUST(MPI_File_seek(file, 0, MPI_SEEK_SET));
    for (int half = 0; half < 2; half++)
        MUST(MPI_File_iwrite_all(file, share + half * SHARE / 2, SHARE / 2, MPI_BYTE,
                                 &requests[half]));
    MUST(MPI_Wait(&requests[rank == early], MPI_STATUS_IGNORE));
    MUST(MPI_Wait(&requests[rank != early], MPI_STATUS_IGNORE));
}

/* One rank's part is so small that it is done at once. The others still need it in their call. */
static void one_brief(MPI_File file, int early, int version)
{
    static uint8_t share[SHARE];
    MPI_Request request;
    int count = rank == early ? 8 : SHARE;
    fill_share(share, version);
    MUST(MPI_File_iwrite_at_all(file, 0, share, count, MPI_BYTE, &request));
    MUST(MPI_Wait(&request, MPI_STATUS_IGNORE));
    MUST(MPI_File_write_at(file, count, share + count, SHARE - count, MPI_BYTE, MPI_STATUS_IGNORE));
}

int main(int argc, char **argv)
{
    start(argc, 2, usage);
    CHECK(ranks > 1);
    MPI_File file = open_file(argv[2], MPI_MODE_CREATE | MPI_MODE_RDWR);
    set_striped_view(file);
    /* Twice round, as a driver may treat a repeated request differently. */
    for (int round = 0; round < 2 * ranks; round++) {
        if (strcmp(argv[1], "pending-send") == 0)
            pending_send(file, round % ranks, round);
        else if (strcmp(argv[1], "early-start") == 0)
            early_start(file, round % ranks, round);
        else if (strcmp(argv[1], "two-outstanding") == 0)
            two_outstanding(file, round % ranks, round);
        else if (strcmp(argv[1], "one-brief") == 0)
            one_brief(file, round % ranks, round);
        else
            fail("usage: %s", usage);
        verify_share(file, round);
        MPI_Barrier(MPI_COMM_WORLD);
    }
    MUST(MPI_File_close(&file));
    return finish();
}
