/* A file that the interposer serves.
 *
 * The program's handle for it is a real MPI_File, the placeholder, which keeps the error handler and
 * converts to Fortran's handles. It is open on an unrelated file, read-only and sequential. So a
 * call that went around the interposer would fail, and could not reach the program's file. */
#ifndef SLACACHE_FILE_H
#define SLACACHE_FILE_H

#include <pthread.h>

#include "interpose.h"

struct file {
    MPI_File handle;
    /* Held during each call, as the core takes one thread at a time for a file. */
    pthread_mutex_t lock;
    void *core;
    char *name;
    MPI_Comm comm;
    int mode, split_calls;
    bool atomic;
    /* The view, as MPI_File_get_view gives it. */
    MPI_Offset displacement;
    MPI_Datatype etype, filetype;
    const char *representation;
    /* `hints.info` shows the values in force. */
    struct shim_hints hints;
};

/* The served files (file.c) */

void add_file(struct file *file);
void remove_file(struct file *file);
/* Returns the file with its lock held, or null if it is not served. */
struct file *lock_file(MPI_File handle);
/* Drops the lock, and gives an error to the file's handler. */
int unlock_file(struct file *file, int error);

/* Defines MPI_File_NAME, whose first parameter is `handle`. `action` serves it for `file`. */
#define SERVE(name, parameters, arguments, action)                                                \
    INTERPOSE(File_##name, parameters, arguments)                                                 \
    {                                                                                             \
        struct file *file = lock_file(handle);                                                    \
        return file != NULL ? unlock_file(file, action) : not_ours(next arguments);               \
    }

/* Runs `call`, which fills in `found`, and stores that in a number of one of MPI's types. */
#define INTO(result, call)                                                                        \
    ({                                                                                            \
        int64_t found = 0;                                                                        \
        int error = call;                                                                         \
        *result = found;                                                                          \
        error;                                                                                    \
    })

/* Errors (handlers.c and errors.c) */

/* Calls the error handler of `handle`, which may be MPI_FILE_NULL. Returns the code that
 * the handler leaves. */
int raise_error(MPI_File handle, int error);
/* For the outcome of the MPI's own I/O, which no message of ours may be attached to. */
int not_ours(int error);

/* Hints (hints.c) */

/* A new info with `given`, and the defaults from ROMIO's file of hints. */
MPI_Info with_site_hints(MPI_Info given);
/* Both are collective, and leave the same values on every rank. */
void agree_on_hints(struct file *file, MPI_Info given);
void change_hints(struct file *file, MPI_Info given);
void free_hints(struct file *file);

/* Control (control.c) */

/* MPI_ERR_UNSUPPORTED_OPERATION under MPI_MODE_SEQUENTIAL. */
int check_seekable(const struct file *file);
/* Fails on every rank unless all pass the same value. */
int check_same(const struct file *file, int64_t value, const char *message);
/* Rank 0's outcome, on every rank, once all have come. */
int share_outcome(const struct file *file, int error, const char *message);

/* Returns from the calling function if `call` gives an error. */
#define TRY(call)                                                                                 \
    do {                                                                                          \
        int tried = (call);                                                                       \
        if (tried != MPI_SUCCESS)                                                                 \
            return tried;                                                                         \
    } while (0)

/* Open (open.c) */

int open_placeholder(MPI_Comm self, MPI_File *handle);

#endif
