/* The MPI calls that the driver makes. PMPI keeps them out of the program's profiles. */
#include <stdlib.h>

#include "front_end.h"

/* The file's communicator is private, and ROMIO's own messages on it use tag 0. */
enum { TAG = 1 };

int shim_rank(shim_comm comm)
{
    int rank;
    PMPI_Comm_rank((MPI_Comm)comm, &rank);
    return rank;
}

int shim_size(shim_comm comm)
{
    int size;
    PMPI_Comm_size((MPI_Comm)comm, &size);
    return size;
}

int shim_broadcast(shim_comm comm, void *bytes, int count, int root)
{
    return PMPI_Bcast(bytes, count, MPI_BYTE, root, (MPI_Comm)comm);
}

int shim_all_gather(shim_comm comm, const uint64_t *mine, int count, uint64_t *all)
{
    return PMPI_Allgather(mine, count, MPI_UINT64_T, all, count, MPI_UINT64_T, (MPI_Comm)comm);
}

int shim_all_reduce(shim_comm comm, uint64_t *values, int count, enum shim_reduction how)
{
    MPI_Op op = how == SHIM_MIN ? MPI_MIN : how == SHIM_MAX ? MPI_MAX : MPI_SUM;
    return PMPI_Allreduce(MPI_IN_PLACE, values, count, MPI_INT64_T, op, (MPI_Comm)comm);
}

int shim_all_to_all(shim_comm comm, const uint64_t *outgoing, uint64_t *incoming)
{
    return PMPI_Alltoall(outgoing, 1, MPI_UINT64_T, incoming, 1, MPI_UINT64_T, (MPI_Comm)comm);
}

int shim_send_receive(shim_comm comm, int to, const void *outgoing, int outgoing_count, int from,
                      void *incoming, int incoming_count)
{
    return PMPI_Sendrecv(outgoing, outgoing_count, MPI_BYTE, outgoing_count ? to : MPI_PROC_NULL,
                         TAG, incoming, incoming_count, MPI_BYTE,
                         incoming_count ? from : MPI_PROC_NULL, TAG, (MPI_Comm)comm,
                         MPI_STATUS_IGNORE);
}

int shim_split(shim_comm comm, bool member, shim_comm *subgroup)
{
    MPI_Comm made = MPI_COMM_NULL;
    int code = PMPI_Comm_split((MPI_Comm)comm, member ? 0 : MPI_UNDEFINED, 0, &made);
    *subgroup = (shim_comm)made;
    return code;
}

/* MPI may fill in the handle as late as the request's end. */
struct shim_copy {
    MPI_Comm comm;
    MPI_Request request;
};

int shim_start_copy(shim_comm comm, struct shim_copy **copy)
{
    *copy = shim_allocate(sizeof **copy);
    return PMPI_Comm_idup((MPI_Comm)comm, &(*copy)->comm, &(*copy)->request);
}

int shim_finish_copy(struct shim_copy *copy, shim_comm *made)
{
    int code = PMPI_Wait(&copy->request, MPI_STATUS_IGNORE);
    *made = (shim_comm)copy->comm;
    free(copy);
    return code;
}

int shim_free(shim_comm comm)
{
    MPI_Comm freed = (MPI_Comm)comm;
    return PMPI_Comm_free(&freed);
}

int shim_progress(shim_comm comm)
{
    /* No message has this tag, so the probe always goes on to poll the network. */
    int found;
    return PMPI_Iprobe(MPI_ANY_SOURCE, TAG + 1, (MPI_Comm)comm, &found, MPI_STATUS_IGNORE);
}
