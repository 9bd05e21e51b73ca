/* Gives an error to a file's error handler.
 *
 * MPI_File_call_errhandler hides the code that a handler leaves, which the MPI's own calls return,
 * and Open MPI's refuses MPI_FILE_NULL. So the handlers that C code makes are noted here, and called
 * directly. */
#include "file.h"

static struct handler {
    MPI_Errhandler handle;
    MPI_File_errhandler_function *function;
    struct handler *older;
} *handlers;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static struct handler *find(MPI_Errhandler handle)
{
    struct handler *found = handlers;
    while (found != NULL && found->handle != handle)
        found = found->older;
    return found;
}

static void note(MPI_Errhandler handle, MPI_File_errhandler_function *function)
{
    pthread_mutex_lock(&lock);
    if (find(handle) == NULL) {
        struct handler *added = shim_allocate(sizeof *added);
        *added = (struct handler){.handle = handle, .older = handlers};
        handlers = added;
    }
    find(handle)->function = function;
    pthread_mutex_unlock(&lock);
}

INTERPOSE(File_create_errhandler, (MPI_File_errhandler_function *function, MPI_Errhandler *handle),
          (function, handle))
{
    TRY(next(function, handle));
    note(*handle, function);
    return MPI_SUCCESS;
}

#ifdef MPICH
/* MPICH's C++ bindings make a handler as C code does, and then say so here. */
void MPII_Errhandler_set_cxx(MPI_Errhandler handle, void (*caller)(void))
{
    note(handle, NULL);
    NEXT(MPII_Errhandler_set_cxx)(handle, caller);
}
#endif

static int call(MPI_Errhandler handler, MPI_File handle, int error)
{
    pthread_mutex_lock(&lock);
    const struct handler *known = find(handler);
    MPI_File_errhandler_function *function = known != NULL ? known->function : NULL;
    pthread_mutex_unlock(&lock);
    if (function != NULL) {
        function(&handle, &error, "MPI-IO", NULL);
    } else if (handle != MPI_FILE_NULL) {
        PMPI_File_call_errhandler(handle, error);
    } else if (open_placeholder(MPI_COMM_SELF, &handle) == MPI_SUCCESS) {
        /* A new file inherits the handler. */
        PMPI_File_call_errhandler(handle, error);
        NEXT(PMPI_File_close)(&handle);
    }
    return error;
}

static bool is_fatal(MPI_Errhandler handler)
{
#ifdef MPI_ERRORS_ABORT
    if (handler == MPI_ERRORS_ABORT)
        return true;
#endif
    return handler == MPI_ERRORS_ARE_FATAL;
}

int raise_error(MPI_File handle, int error)
{
    MPI_Errhandler handler;
    if (error == MPI_SUCCESS || PMPI_File_get_errhandler(handle, &handler) != MPI_SUCCESS)
        return error;
    if (is_fatal(handler)) {
        report_fatal_error("MPI-IO", error);
        PMPI_Abort(MPI_COMM_WORLD, error);
    } else if (handler != MPI_ERRORS_RETURN) {
        error = call(handler, handle, error);
    }
    PMPI_Errhandler_free(&handler);
    return error;
}
