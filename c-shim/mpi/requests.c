/* The requests of nonblocking calls, which a helper thread completes. */
#include <stdatomic.h>
#include <stdlib.h>

#include "front_end.h"

struct shim_pending {
    MPI_Request request;
    int64_t bytes;
    int error;
    /* MPI and the driver. MPI_Request_free lets go before the call has ended. */
    atomic_int holders;
};

static int query(void *state, MPI_Status *status)
{
    struct shim_pending *pending = state;
    PMPI_Status_set_elements_x(status, MPI_BYTE, pending->bytes);
    PMPI_Status_set_cancelled(status, 0);
    status->MPI_SOURCE = status->MPI_TAG = MPI_UNDEFINED;
    status->MPI_ERROR = pending->error;
    return pending->error;
}

static int release(void *state)
{
    struct shim_pending *pending = state;
    if (atomic_fetch_sub(&pending->holders, 1) == 1)
        free(pending);
    return MPI_SUCCESS;
}

/* As with `ufs:`, a call that has begun goes on. */
static int cancel(void *state, int complete)
{
    (void)state, (void)complete;
    return MPI_SUCCESS;
}

struct shim_pending *shim_request_start(void *request)
{
    struct shim_pending *pending = shim_allocate(sizeof *pending);
    atomic_init(&pending->holders, 2);
    PMPI_Grequest_start(query, release, cancel, pending, &pending->request);
    *(MPI_Request *)request = pending->request;
    return pending;
}

void shim_request_complete(struct shim_pending *pending, int64_t bytes, int error)
{
    pending->bytes = bytes;
    pending->error = error;
    PMPI_Grequest_complete(pending->request);
    release(pending);
}
