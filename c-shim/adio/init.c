/* What the patch asks of the driver in MPI_Init, and before it chooses a file's driver. */
#include "adio.h"
#include "front_end.h"

/* The patch adds this to MPICH. */
int MPIR_SLACACHE_Thread_level(void);

int MPIR_SLACACHE_Wants_threads(void)
{
    return slacache_wants_service();
}

void MPIR_SLACACHE_Initialized(void)
{
    /* The world's attributes go after those of MPI_COMM_SELF, where libraries close their files. */
    shim_initialize(MPIR_SLACACHE_Thread_level(), MPI_COMM_WORLD);
}

int front_end_wait(MPI_Request *request, MPI_Status *status)
{
    return PMPI_Wait(request, status);
}

int ADIOI_SLACACHE_Serves(MPI_Comm comm, const char *name)
{
    uint64_t by_any = slacache_serves(name, (shim_info)MPI_INFO_NULL);
    shim_all_reduce((shim_comm)comm, &by_any, 1, SHIM_MAX);
    return by_any != 0;
}
