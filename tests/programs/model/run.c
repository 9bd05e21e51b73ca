/* Reports a failure with all that is needed to repeat it. */
#include "run.h"

#include <inttypes.h>
#include <mpi.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

Run run;

static char activity[512];

void doing(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(activity, sizeof activity, format, arguments);
    va_end(arguments);
    if (run.verbose)
        fprintf(stderr, "step %d, rank %d: %s\n", run.step, run.rank, activity);
}

void fail(const char *format, ...)
{
    char message[2 * MPI_MAX_ERROR_STRING];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    fprintf(stderr, "FAILED: seed %" PRIu64 ", step %d, rank %d of %d\n  in %s\n  %s\n", run.seed,
            run.step, run.rank, run.ranks, activity, message);
    /* mpiexec ends the other ranks. After MPI_Abort it may drop what was just printed. */
    _Exit(EXIT_FAILURE);
}

void must(int code, const char *call)
{
    char text[MPI_MAX_ERROR_STRING];
    int length;
    if (code == MPI_SUCCESS)
        return;
    MPI_Error_string(code, text, &length);
    fail("%s: %s", call, text);
}

void expect_equal(const char *what, int64_t found, int64_t expected)
{
    if (found != expected)
        fail("%s is %" PRId64 ", expected %" PRId64, what, found, expected);
}

void *reallocate(void *old, size_t size)
{
    void *memory = realloc(old, size ? size : 1);
    if (!memory)
        fail("no memory for %zu bytes", size);
    return memory;
}
