/* MPI error codes. */
#include "adio.h"
#include "shim.h"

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
    return MPIO_Err_create_code(MPI_SUCCESS, MPIR_ERR_RECOVERABLE, "slacache", 0,
                                classes[error_class], "**io", "%s", message);
}

void shim_abort(void)
{
    PMPI_Abort(MPI_COMM_WORLD, 1);
}

/* MPI_Abort in every language and the fatal error handlers all end in this call of MPICH's, which
 * the link sends here (--wrap). */
struct MPIR_Comm;
int __real_MPID_Abort(struct MPIR_Comm *comm, int error, int exit_code, const char *message);
/* From the patch. The service must go on, to have the other nodes send their writes home. */
void MPIR_SLACACHE_Release_global_lock(void);

int __wrap_MPID_Abort(struct MPIR_Comm *comm, int error, int exit_code, const char *message)
{
    MPIR_SLACACHE_Release_global_lock();
    slacache_before_abort();
    return __real_MPID_Abort(comm, error, exit_code, message);
}
