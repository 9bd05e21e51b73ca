/* MPI_THREAD_MULTIPLE. Each rank's threads write and read one shared open, ask for its size, and
 * open and close files of their own, all at once. It leaves version 0 of the pieces in FILE. */
#include "support.h"

#include <pthread.h>

#include "pieces.h"

enum { THREADS = 4 };

static const char *name;
static MPI_File shared;

struct worker {
    pthread_t thread;
    int number;
    /* The threads of this number on all ranks. */
    MPI_Comm peers;
};

static pthread_barrier_t all_threads;

static void meet(const struct worker *worker)
{
    pthread_barrier_wait(&all_threads);
    MPI_Barrier(worker->peers);
}

static void use_own_file(int writer, int version)
{
    char own[4096];
    snprintf(own, sizeof own, "%s.%d", name, writer);
    MPI_File file = open_on(MPI_COMM_SELF, own);
    write_pieces(file, 0, 1, version);
    verify_pieces(file, version);
    MUST(MPI_File_close(&file));
}

static void *work(void *argument)
{
    const struct worker *worker = argument;
    int writer = rank * THREADS + worker->number;
    for (int version = 2; version >= 0; version--) {
        MPI_Offset size;
        write_pieces(shared, writer, ranks * THREADS, version);
        MUST(MPI_File_get_size(shared, &size));
        CHECK(size > 0 && size <= PIECES * PIECE);
        use_own_file(writer, version);
        meet(worker);
        verify_pieces(shared, version);
        meet(worker);
    }
    return NULL;
}

int main(int argc, char **argv)
{
    struct worker workers[THREADS];
    int provided;
    MPI_Init_thread(NULL, NULL, MPI_THREAD_MULTIPLE, &provided);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    CHECK(provided == MPI_THREAD_MULTIPLE);
    if (argc != 2)
        fail("usage: threads FILE");
    name = argv[1];
    shared = open_on(MPI_COMM_WORLD, name);
    pthread_barrier_init(&all_threads, NULL, THREADS);
    for (int i = 0; i < THREADS; i++) {
        workers[i].number = i;
        MPI_Comm_dup(MPI_COMM_WORLD, &workers[i].peers);
    }
    for (int i = 0; i < THREADS; i++)
        CHECK(pthread_create(&workers[i].thread, NULL, work, &workers[i]) == 0);
    for (int i = 0; i < THREADS; i++) {
        pthread_join(workers[i].thread, NULL);
        MPI_Comm_free(&workers[i].peers);
    }
    MUST(MPI_File_close(&shared));
    return finish();
}
