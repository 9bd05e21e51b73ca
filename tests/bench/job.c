/* This process's place in the job, and the ways in which the job ends early. */
#include "bench.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

int rank, ranks;

/* Leaves room to add a few such sizes without overflow. */
static const int64_t LARGEST_SIZE = INT64_C(1) << 56;

/* One write per message, so that those of several ranks do not mingle. */
static void complain(const char *format, va_list args)
{
    char message[2048];
    vsnprintf(message, sizeof message, format, args);
    fprintf(stderr, "slacache-bench: %s\n", message);
}

void refuse(const char *format, ...)
{
    if (rank == 0) {
        va_list args;
        va_start(args, format);
        complain(format, args);
        va_end(args);
    }
    MPI_Finalize();
    exit(EXIT_USAGE);
}

void die(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    complain(format, args);
    va_end(args);
    /* The launcher ends the other ranks. MPI_Abort could end it before it relays the message. */
    exit(EXIT_FAILURE);
}

void require(int code, const char *call)
{
    if (code == MPI_SUCCESS)
        return;
    char cause[MPI_MAX_ERROR_STRING];
    int length;
    MPI_Error_string(code, cause, &length);
    die("rank %d: %s: %s", rank, call, cause);
}

void *reallocate(void *memory, int64_t count, size_t size)
{
    void *grown = NULL;
    if ((uint64_t)count <= SIZE_MAX / size)
        grown = realloc(memory, (size_t)count * size);
    if (!grown)
        die("rank %d: cannot allocate %.0f MB; all of a run's data is held in memory, so ask "
            "for less",
            rank, (double)count * (double)size / 1e6);
    return grown;
}

int64_t product(int64_t a, int64_t b)
{
    if (b != 0 && a > LARGEST_SIZE / b)
        refuse("these options describe more data than a file can hold");
    return a * b;
}
