/* MPI error codes. */
#include "adio.h"
#include "front_end.h"

int front_end_error(int error_class, const char *message)
{
    return MPIO_Err_create_code(MPI_SUCCESS, MPIR_ERR_RECOVERABLE, "slacache", 0, error_class,
                                "**io", "%s", message);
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
