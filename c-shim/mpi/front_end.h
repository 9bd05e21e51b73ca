/* What the two front ends share in C, and what each must supply. This folder needs only mpi.h. */
#ifndef SLACACHE_FRONT_END_H
#define SLACACHE_FRONT_END_H

#include <mpi.h>

#include "shim.h"

#if MPI_VERSION * 10 + MPI_SUBVERSION < 31
#error "slacache needs MPI 3.1 or later"
#endif

#define FITS(handle) (sizeof(handle) <= sizeof(intptr_t))
_Static_assert(FITS(MPI_Comm) && FITS(MPI_Datatype) && FITS(MPI_Info) && FITS(MPI_Request) &&
                   FITS(MPI_Message),
               "the core keeps MPI's handles as integers");

/* Each front end supplies these, beside shim_state, shim_opening and shim_hints. */

/* An error code of that class, for which MPI_Error_string gives the message. */
int front_end_error(int error_class, const char *message);
bool front_end_is_committed(shim_file file, MPI_Datatype type);
/* MPI_Wait, for a message to or from another node's service. */
int front_end_wait(MPI_Request *request, MPI_Status *status);

/* For the end of MPI_Init, on every process, whatever its settings. The core finishes when MPI
 * deletes the first attribute that `last_to_go` got. */
void shim_initialize(int thread_level, MPI_Comm last_to_go);
/* Has MPI_Finalize run `callback` when it deletes the attributes of a predefined communicator. */
void shim_at_finalize(MPI_Comm comm, MPI_Comm_delete_attr_function *callback);

/* Zeroed memory. The job ends if there is none. */
void *shim_allocate(size_t bytes);
/* Releases the type in `kept`, and holds another there. */
void shim_type_replace(MPI_Datatype *kept, MPI_Datatype type);

/* Reads and writes (access.c) */

enum shim_timing { SHIM_BLOCKING, SHIM_NONBLOCKING, SHIM_SPLIT };

/* What decides whether a file allows a call. */
struct shim_target {
    shim_file file;
    int mode;
    /* One while a split call has begun and not ended. */
    int *split_calls;
};

int shim_check_type(shim_file file, MPI_Datatype type);
/* `result` is the call's status or request, and null for a split call. */
int shim_access(struct shim_target target, const struct slacache_call *call,
                enum shim_timing timing, void *result);
int shim_end_split(struct shim_target target, MPI_Status *status);

static inline struct shim_opening shim_opening_of(const char *name, MPI_Comm comm, int mode)
{
    return (struct shim_opening){
        .name = name,
        .comm = (shim_comm)comm,
        .read = mode & (MPI_MODE_RDONLY | MPI_MODE_RDWR),
        .write = mode & (MPI_MODE_WRONLY | MPI_MODE_RDWR),
        .create = mode & MPI_MODE_CREATE,
        .exclusive = mode & MPI_MODE_EXCL,
        .append = mode & MPI_MODE_APPEND,
        .delete_on_close = mode & MPI_MODE_DELETE_ON_CLOSE,
    };
}

#endif
