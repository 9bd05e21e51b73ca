/* Errors of served files: their messages, and the files' error handlers.
 *
 * An error code is the bare class, since programs for Open MPI may compare codes with classes. The
 * latest message of each class is kept here, and MPI_Error_string adds it. */
#include <stdio.h>
#include <string.h>

#include "file.h"

/* More than the classes that the core and the checks use. */
enum { CLASSES = 32 };

static struct message {
    int error_class;
    char text[SHIM_MESSAGE_LIMIT + 1];
} messages[CLASSES];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

/* The class's place, or else a free one. */
static struct message *message_of(int error_class)
{
    struct message *place = messages;
    while (place < messages + CLASSES - 1 && place->error_class != error_class &&
           place->error_class != MPI_SUCCESS)
        place++;
    return place;
}

int front_end_error(int error_class, const char *text)
{
    pthread_mutex_lock(&lock);
    struct message *message = message_of(error_class);
    message->error_class = error_class;
    snprintf(message->text, sizeof message->text, "%s", text);
    pthread_mutex_unlock(&lock);
    return error_class;
}

int not_ours(int error)
{
    if (error != MPI_SUCCESS) {
        pthread_mutex_lock(&lock);
        message_of(error)->text[0] = '\0';
        pthread_mutex_unlock(&lock);
    }
    return error;
}

INTERPOSE(Error_string, (int error, char *text, int *length), (error, text, length))
{
    TRY(next(error, text, length));
    pthread_mutex_lock(&lock);
    const struct message *message = message_of(error);
    if (message->error_class == error && message->text[0] != '\0') {
        static const char separator[] = "; slacache: ";
        bool both_fit = strlen(text) + sizeof separator + strlen(message->text) <= MPI_MAX_ERROR_STRING;
        strcat(both_fit ? strcat(text, separator) : strcpy(text, ""), message->text);
        *length = (int)strlen(text);
    }
    pthread_mutex_unlock(&lock);
    return MPI_SUCCESS;
}

#ifdef OPEN_MPI
/* Open MPI's MPI_File_call_errhandler refuses MPI_FILE_NULL, so the handlers that C code makes are
 * noted here, to be called directly. */
static struct handler {
    MPI_Errhandler handle;
    MPI_File_errhandler_function *function;
    struct handler *older;
} *handlers;

static struct handler *find_handler(MPI_Errhandler handle)
{
    struct handler *found = handlers;
    while (found != NULL && found->handle != handle)
        found = found->older;
    return found;
}

INTERPOSE(File_create_errhandler, (MPI_File_errhandler_function *function, MPI_Errhandler *handle),
          (function, handle))
{
    TRY(next(function, handle));
    pthread_mutex_lock(&lock);
    if (find_handler(*handle) == NULL) {
        struct handler *added = shim_allocate(sizeof *added);
        *added = (struct handler){.handle = *handle, .older = handlers};
        handlers = added;
    }
    find_handler(*handle)->function = function;
    pthread_mutex_unlock(&lock);
    return MPI_SUCCESS;
}

static void call_default_handler(MPI_Errhandler handler, int error)
{
    MPI_File handle = MPI_FILE_NULL;
    pthread_mutex_lock(&lock);
    const struct handler *known = find_handler(handler);
    pthread_mutex_unlock(&lock);
    if (known != NULL) {
        known->function(&handle, &error, "MPI_File_open", NULL);
    } else if (open_placeholder(MPI_COMM_SELF, &handle) == MPI_SUCCESS) {
        /* A new file inherits the handler. */
        PMPI_File_call_errhandler(handle, error);
        NEXT(PMPI_File_close)(&handle);
    }
}
#else
static void call_default_handler(MPI_Errhandler handler, int error)
{
    (void)handler;
    PMPI_File_call_errhandler(MPI_FILE_NULL, error);
}
#endif

static bool is_fatal(MPI_Errhandler handler)
{
#if MPI_VERSION >= 4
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
    } else if (handler != MPI_ERRORS_RETURN && handle == MPI_FILE_NULL) {
        call_default_handler(handler, error);
    } else if (handler != MPI_ERRORS_RETURN) {
        PMPI_File_call_errhandler(handle, error);
    }
    PMPI_Errhandler_free(&handler);
    return error;
}
