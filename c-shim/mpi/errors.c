/* The core's errors as MPI's, and the failures that end the job. */
#include <stdio.h>
#include <stdlib.h>

#include "front_end.h"

int shim_error(enum shim_error_class error_class, const char *message)
{
    static const int classes[] = {
        [SHIM_ERR_ACCESS] = MPI_ERR_ACCESS,
        [SHIM_ERR_BAD_FILE] = MPI_ERR_BAD_FILE,
        [SHIM_ERR_FILE_EXISTS] = MPI_ERR_FILE_EXISTS,
        [SHIM_ERR_INFO_VALUE] = MPI_ERR_INFO_VALUE,
        [SHIM_ERR_INTERN] = MPI_ERR_INTERN,
        [SHIM_ERR_IO] = MPI_ERR_IO,
        [SHIM_ERR_NO_SPACE] = MPI_ERR_NO_SPACE,
        [SHIM_ERR_NO_SUCH_FILE] = MPI_ERR_NO_SUCH_FILE,
        [SHIM_ERR_NOT_SAME] = MPI_ERR_NOT_SAME,
        [SHIM_ERR_QUOTA] = MPI_ERR_QUOTA,
        [SHIM_ERR_READ_ONLY] = MPI_ERR_READ_ONLY,
    };
    return front_end_error(classes[error_class], message);
}

void shim_abort(void)
{
    PMPI_Abort(MPI_COMM_WORLD, 1);
}

void *shim_allocate(size_t bytes)
{
    void *memory = calloc(1, bytes);
    if (memory == NULL) {
        fprintf(stderr, "slacache: no memory for %zu bytes\n", bytes);
        shim_abort();
    }
    return memory;
}
