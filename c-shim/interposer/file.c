/* The served files by their handles, and what the core asks of one. */
#include "file.h"

#include <sched.h>
#include <search.h>
#include <string.h>

static void *files;
static pthread_rwlock_t files_lock = PTHREAD_RWLOCK_INITIALIZER;

/* A file starts with its handle. */
static int compare(const void *one, const void *other)
{
    return memcmp(one, other, sizeof(MPI_File));
}

void add_file(struct file *file)
{
    pthread_rwlock_wrlock(&files_lock);
    void *added = tsearch(file, &files, compare);
    pthread_rwlock_unlock(&files_lock);
    if (added == NULL)
        shim_abort();
}

void remove_file(struct file *file)
{
    pthread_rwlock_wrlock(&files_lock);
    tdelete(file, &files, compare);
    pthread_rwlock_unlock(&files_lock);
}

struct file *lock_file(MPI_File handle)
{
    pthread_rwlock_rdlock(&files_lock);
    struct file **found = tfind(&handle, &files, compare);
    struct file *file = found != NULL ? *found : NULL;
    pthread_rwlock_unlock(&files_lock);
    if (file != NULL)
        pthread_mutex_lock(&file->lock);
    return file;
}

int unlock_file(struct file *file, int error)
{
    MPI_File handle = file->handle;
    pthread_mutex_unlock(&file->lock);
    return raise_error(handle, error);
}

void **shim_state(shim_file file)
{
    return &((struct file *)file)->core;
}

struct shim_opening shim_opening(shim_file handle)
{
    const struct file *file = handle;
    return shim_opening_of(file->name, file->comm, file->mode);
}

struct shim_hints shim_hints(shim_file file)
{
    return ((struct file *)file)->hints;
}

bool front_end_is_committed(shim_file file, MPI_Datatype type)
{
    /* MPI has no query for this, but it refuses to pack with any other type. */
    char unused = 0;
    int position = 0;
    MPI_Comm comm = ((struct file *)file)->comm;
    return PMPI_Pack(&unused, 0, type, &unused, 1, &position, comm) == MPI_SUCCESS;
}

int front_end_wait(MPI_Request *request, MPI_Status *status)
{
    /* MPI_Wait spins. A rank that is bound to a core would keep its own node's service from running
     * for a whole time slice, while the other node's ranks wait for that in the same way. */
    int done, error;
    while ((error = PMPI_Test(request, &done, status)) == MPI_SUCCESS && !done)
        sched_yield();
    return error;
}
