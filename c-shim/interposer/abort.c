/* Sends the writes home before MPI_Abort or a fatal error ends the job.
 *
 * For the second, a handler of ours stands in wherever a communicator has MPI_ERRORS_ARE_FATAL. The
 * program cannot tell: it sets and gets the predefined one. */
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "interpose.h"

static MPI_Errhandler stand_in = MPI_ERRHANDLER_NULL;
/* It keeps the predefined handler, to give out references to that. */
static MPI_Comm with_fatal_handler;

INTERPOSE(Abort, (MPI_Comm comm, int code), (comm, code))
{
    slacache_before_abort();
    return next(comm, code);
}

void report_fatal_error(const char *where, int error)
{
    char text[MPI_MAX_ERROR_STRING];
    int length;
    PMPI_Error_string(error, text, &length);
    fprintf(stderr, "Fatal error in %s: %s\n", where, text);
}

static void on_fatal_error(MPI_Comm *comm, int *error, ...)
{
    const char *where = NULL;
#ifdef OPEN_MPI
    va_list more;
    va_start(more, error);
    where = va_arg(more, const char *);
    va_end(more);
#endif
    report_fatal_error(where != NULL ? where : "an MPI call", *error);
    int error_class = MPI_ERR_OTHER;
    PMPI_Error_class(*error, &error_class);
#if defined(MPICH_NUMVERSION) && MPICH_NUMVERSION < 50000000
    /* It still holds its lock, and MPI_Abort would fail an assertion. The launcher ends the rest. */
    (void)comm;
    slacache_before_abort();
    fflush(NULL);
    _exit(error_class);
#else
    PMPI_Abort(*comm, error_class);
#endif
}

INTERPOSE(Comm_set_errhandler, (MPI_Comm comm, MPI_Errhandler handler), (comm, handler))
{
    bool replaced = handler == MPI_ERRORS_ARE_FATAL && stand_in != MPI_ERRHANDLER_NULL;
    return next(comm, replaced ? stand_in : handler);
}

INTERPOSE(Comm_get_errhandler, (MPI_Comm comm, MPI_Errhandler *handler), (comm, handler))
{
    int error = next(comm, handler);
    if (error != MPI_SUCCESS || stand_in == MPI_ERRHANDLER_NULL || *handler != stand_in)
        return error;
    PMPI_Errhandler_free(handler);
    return NEXT(PMPI_Comm_get_errhandler)(with_fatal_handler, handler);
}

static int release(MPI_Comm self, int key, void *value, void *state)
{
    (void)self, (void)key, (void)value, (void)state;
    PMPI_Errhandler_free(&stand_in);
    return PMPI_Comm_free(&with_fatal_handler);
}

void watch_fatal_errors(void)
{
    PMPI_Comm_dup(MPI_COMM_SELF, &with_fatal_handler);
    NEXT(PMPI_Comm_set_errhandler)(with_fatal_handler, MPI_ERRORS_ARE_FATAL);
    PMPI_Comm_create_errhandler(on_fatal_error, &stand_in);
    const MPI_Comm predefined[] = {MPI_COMM_WORLD, MPI_COMM_SELF};
    for (size_t i = 0; i < sizeof predefined / sizeof *predefined; i++) {
        MPI_Errhandler initial;
        PMPI_Comm_get_errhandler(predefined[i], &initial);
        PMPI_Comm_set_errhandler(predefined[i], initial);
        PMPI_Errhandler_free(&initial);
    }
    shim_at_finalize(MPI_COMM_SELF, release);
}
