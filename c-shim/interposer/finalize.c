/* MPICH turns its locks off in MPI_Finalize before it deletes the attributes of MPI_COMM_SELF. But
 * libraries close their files then, and the core's threads use MPI until its own attribute goes. So
 * under MPICH those attributes are noted, and deleted in the same order before MPI_Finalize. */
#include <pthread.h>
#include <stdlib.h>

#include "interpose.h"

#ifdef MPICH

/* The newest comes first. */
static struct attribute {
    int key;
    struct attribute *older;
} *attributes;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

/* Notes a key as the newest or, if it has been deleted, forgets it. Returns `error`. */
static int note(MPI_Comm comm, int key, bool is_set, int error)
{
    if (comm != MPI_COMM_SELF || error != MPI_SUCCESS)
        return error;
    pthread_mutex_lock(&lock);
    struct attribute **link = &attributes;
    while (*link != NULL && (*link)->key != key)
        link = &(*link)->older;
    struct attribute *found = *link;
    if (found != NULL && !is_set) {
        *link = found->older;
        free(found);
    } else if (found == NULL && is_set) {
        found = shim_allocate(sizeof *found);
        *found = (struct attribute){key, attributes};
        attributes = found;
    }
    pthread_mutex_unlock(&lock);
    return error;
}

#define SETTER(name)                                                                              \
    INTERPOSE(name, (MPI_Comm comm, int key, void *value), (comm, key, value))                    \
    {                                                                                             \
        return note(comm, key, true, next(comm, key, value));                                     \
    }
#define DELETER(name)                                                                             \
    INTERPOSE(name, (MPI_Comm comm, int key), (comm, key))                                        \
    {                                                                                             \
        return note(comm, key, false, next(comm, key));                                           \
    }

SETTER(Comm_set_attr)
SETTER(Attr_put)
DELETER(Comm_delete_attr)
DELETER(Attr_delete)

/* MPICH's Fortran bindings set attributes through this. */
int MPII_Comm_set_attr(MPI_Comm comm, int key, void *value, int kind)
{
    return note(comm, key, true, NEXT(MPII_Comm_set_attr)(comm, key, value, kind));
}

static int finalize(__typeof__(MPI_Finalize) *next)
{
    while (attributes != NULL) {
        int key = attributes->key;
        note(MPI_COMM_SELF, key, false, MPI_SUCCESS);
        NEXT(PMPI_Comm_delete_attr)(MPI_COMM_SELF, key);
    }
    return next();
}

int PMPI_Finalize(void)
{
    return finalize(NEXT(PMPI_Finalize));
}

int MPI_Finalize(void)
{
    static struct definition definition = {.name = "MPI_Finalize"};
    __typeof__(MPI_Finalize) *next = address_of(&definition);
    return definition.calls_back ? next() : finalize(next);
}

#endif
