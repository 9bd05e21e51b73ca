/* Writes version 0 of the pieces, and then ends abruptly:
 *   abort, fatal        the last rank calls MPI_Abort, or meets a fatal error
 *   abort-beside        the same, while the pieces are in an open that it has no part in
 *   signal-writing N    a handler calls exit() N microseconds into endless writes and reads
 *   signal-allocating N the same while the C library's heap is locked
 *   signal-waiting N    the same in a receive, right after a collective write
 *   signal-closing N    the same during a close; one rank only */
#include "support.h"

#include <malloc.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

#include "pieces.h"

enum { END = PIECES * PIECE, BULK = 32 << 20 };

static void on_signal(int number)
{
    (void) number;
    /* A hung exit ends as a failure. */
    alarm(20);
    exit(EXIT_SUCCESS);
}

static void signal_after(long microseconds)
{
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGTERM};
    struct itimerspec delay = {.it_value.tv_nsec = microseconds * 1000};
    CHECK(sigaction(SIGTERM, &(struct sigaction) {.sa_handler = on_signal}, NULL) == 0);
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &delay, NULL) == 0);
}

/* Tiny pieces keep a rank in the stage's bookkeeping for most of the time. */
static _Noreturn void work_beyond_the_pieces(MPI_File file)
{
    static uint8_t bytes[1 << 15];
    MPI_Datatype spaced;
    MPI_Type_create_resized(MPI_INT, 0, 8, &spaced);
    MPI_Type_commit(&spaced);
    MUST(MPI_File_set_view(file, END, MPI_BYTE, spaced, "native", MPI_INFO_NULL));
    for (;;) {
        MUST(MPI_File_write_at(file, 0, bytes, sizeof bytes, MPI_BYTE, MPI_STATUS_IGNORE));
        MUST(MPI_File_read_at(file, 0, bytes, sizeof bytes, MPI_BYTE, MPI_STATUS_IGNORE));
    }
}

/* mallinfo2 holds the heap's lock while it counts the free chunks, so it gets many to count. */
static _Noreturn void keep_the_heap_locked(long microseconds)
{
    static void *chunks[20000];
    for (size_t i = 0; i < sizeof chunks / sizeof *chunks; i++)
        chunks[i] = allocate(200);
    for (size_t i = 0; i < sizeof chunks / sizeof *chunks; i += 2)
        free(chunks[i]);
    signal_after(microseconds);
    for (;;)
        CHECK(mallinfo2().arena > 0);
}

static void write_collectively(MPI_File file)
{
    uint8_t *bytes = allocate(END);
    MPI_Datatype piece, spaced;
    for (int turn = 0; turn < PIECES / ranks; turn++)
        fill(bytes + turn * PIECE, (turn * ranks + rank) * PIECE, PIECE, 0);
    MPI_Type_contiguous(PIECE, MPI_BYTE, &piece);
    MPI_Type_create_resized(piece, 0, ranks * PIECE, &spaced);
    MPI_Type_commit(&spaced);
    MUST(MPI_File_set_view(file, rank * PIECE, MPI_BYTE, spaced, "native", MPI_INFO_NULL));
    /* After a pause, the call returns before other hosts have their pieces. */
    nanosleep(&(struct timespec) {.tv_nsec = 20000000}, NULL);
    MUST(MPI_File_write_all(file, bytes, END / ranks, MPI_BYTE, MPI_STATUS_IGNORE));
}

int main(int argc, char **argv)
{
    start(argc, 2, "endings FILE ENDING [MICROSECONDS]");
#define IS(word) (strcmp(argv[2], word) == 0)
    bool is_last = rank == ranks - 1;
    MPI_File file;
    if (IS("abort-beside")) {
        file = open_on(MPI_COMM_WORLD, argv[1]);
        MUST(MPI_File_close(&file));
        if (rank == 0)
            write_pieces(open_on(MPI_COMM_SELF, argv[1]), 0, 1, 0);
    } else {
        file = open_on(MPI_COMM_WORLD, argv[1]);
        if (IS("abort") || IS("signal-waiting"))
            write_collectively(file);
        else
            write_pieces(file, rank, ranks, 0);
    }
    if (IS("signal-waiting")) {
        signal_after(atol(argv[3]));
        MPI_Recv(NULL, 0, MPI_BYTE, MPI_ANY_SOURCE, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    }
    MPI_Barrier(MPI_COMM_WORLD);

    if (IS("signal-writing")) {
        signal_after(atol(argv[3]));
        work_beyond_the_pieces(file);
    } else if (IS("signal-allocating")) {
        keep_the_heap_locked(atol(argv[3]));
    } else if (IS("signal-closing")) {
        /* One byte in each block, so that the close has many calls to make. */
        for (int offset = END; offset < BULK; offset += 8192)
            MUST(MPI_File_write_at(file, offset, "", 1, MPI_BYTE, MPI_STATUS_IGNORE));
        signal_after(atol(argv[3]));
        MUST(MPI_File_close(&file));
    } else if (is_last && IS("fatal")) {
        MPI_Send(NULL, -1, MPI_BYTE, 0, 0, MPI_COMM_WORLD);
    } else if (is_last) {
        MPI_Abort(MPI_COMM_WORLD, 3);
    }
    nanosleep(&(struct timespec) {.tv_sec = 100}, NULL);
    fail("the job did not end");
}
