/* Carries the messages of `slacache doctor` over MPI. Each rank's tool starts one as its child.
 *
 * usage: slacache-relay                      prints the MPI's version
 *        slacache-relay REQUESTS ANSWERS     the descriptors of two pipes
 *
 * A frame is a 32-bit length and that many bytes. The first answer is "RANK SIZE". A request is a
 * letter and a frame, and is collective. Its answer is all ranks' bytes in rank order: for every
 * rank after 'A', and after 'G' for rank 0 alone. The end of the requests finalizes MPI. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <mpi.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

/* An MPI may do one step of a collective for each test, so several come between two pauses. */
enum { TESTS_PER_PAUSE = 8, PAUSE_MICROSECONDS = 500 };

static void require(int holds, const char *otherwise)
{
    if (!holds) {
        fprintf(stderr, "%s\n", otherwise);
        _exit(EXIT_FAILURE);
    }
}

static void *allocate(size_t size)
{
    void *memory = calloc(size + 1, 1);
    require(memory != NULL, "the relay is out of memory");
    return memory;
}

/* MPI_Wait spins in most MPIs, and would take the cores from the ranks that are testing. */
static void finish(MPI_Request *request)
{
    for (int tests = 1, done = 0; !done; tests++) {
        MPI_Test(request, &done, MPI_STATUS_IGNORE);
        if (!done && tests % TESTS_PER_PAUSE == 0)
            usleep(PAUSE_MICROSECONDS);
    }
}

static void answer(FILE *answers, const char *bytes, uint32_t length)
{
    fwrite(&length, sizeof length, 1, answers);
    fwrite(bytes, 1, length, answers);
    require(fflush(answers) == 0 && !ferror(answers), "the relay cannot answer the tool");
}

/* Rank 0 gets all ranks' bytes. The others get none. */
static char *gather(const char *mine, int length, int size, int *total)
{
    int *lengths = allocate(size * sizeof(int)), *starts = allocate(size * sizeof(int));
    MPI_Request request;
    MPI_Igather(&length, 1, MPI_INT, lengths, 1, MPI_INT, 0, MPI_COMM_WORLD, &request);
    finish(&request);
    *total = 0;
    for (int rank = 0; rank < size; rank++) {
        require(lengths[rank] <= INT_MAX - *total, "the ranks' messages exceed 2 GiB");
        starts[rank] = *total;
        *total += lengths[rank];
    }
    char *all = allocate(*total);
    MPI_Igatherv(mine, length, MPI_BYTE, all, lengths, starts, MPI_BYTE, 0, MPI_COMM_WORLD,
                 &request);
    finish(&request);
    free(lengths);
    free(starts);
    return all;
}

static char *broadcast(char *bytes, int rank, int *length)
{
    MPI_Request request;
    MPI_Ibcast(length, 1, MPI_INT, 0, MPI_COMM_WORLD, &request);
    finish(&request);
    if (rank > 0) {
        free(bytes);
        bytes = allocate(*length);
    }
    MPI_Ibcast(bytes, *length, MPI_BYTE, 0, MPI_COMM_WORLD, &request);
    finish(&request);
    return bytes;
}

static void serve(FILE *requests, FILE *answers)
{
    int rank, size, total;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    char greeting[32];
    answer(answers, greeting, snprintf(greeting, sizeof greeting, "%d %d", rank, size));
    for (int letter; (letter = getc(requests)) != EOF;) {
        uint32_t length;
        require(fread(&length, sizeof length, 1, requests) == 1 && length <= INT_MAX,
                "the relay got a request with no length");
        char *mine = allocate(length);
        require(fread(mine, 1, length, requests) == length, "the relay got a short request");
        char *all = gather(mine, length, size, &total);
        if (letter == 'A')
            all = broadcast(all, rank, &total);
        answer(answers, all, total);
        free(mine);
        free(all);
    }
}

/* A daemon that MPI starts must not keep the pipe open. */
static FILE *pipe_end(const char *number, const char *mode)
{
    FILE *end = fdopen(atoi(number), mode);
    require(end != NULL && fcntl(fileno(end), F_SETFD, FD_CLOEXEC) == 0,
            "this program is started by `slacache doctor`");
    return end;
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        static char version[MPI_MAX_LIBRARY_VERSION_STRING];
        MPI_Get_library_version(version, &(int){0});
        return puts(version) == EOF;
    }
    /* It may be waiting for other ranks when the tool is killed. */
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    FILE *requests = pipe_end(argv[1], "r"), *answers = pipe_end(argv[2], "w");
    MPI_Init(NULL, NULL);
    serve(requests, answers);
    return MPI_Finalize() != MPI_SUCCESS;
}
