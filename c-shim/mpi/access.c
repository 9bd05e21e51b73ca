/* Every read and write: the standard's checks, and the call's status or request. */
#include "front_end.h"

int shim_check_type(shim_file file, MPI_Datatype type)
{
    if (type == MPI_DATATYPE_NULL)
        return front_end_error(MPI_ERR_TYPE, "the datatype is MPI_DATATYPE_NULL");
    if (!front_end_is_committed(file, type))
        return front_end_error(MPI_ERR_TYPE, "the datatype has not been committed");
    return MPI_SUCCESS;
}

static int check_arguments(shim_file file, const struct slacache_call *call)
{
    if (call->count < 0)
        return front_end_error(MPI_ERR_COUNT, "the count is negative");
    if (call->positioning == SHIM_EXPLICIT && call->offset < 0)
        return front_end_error(MPI_ERR_ARG, "the offset is negative");
    return shim_check_type(file, (MPI_Datatype)call->datatype);
}

static int check_mode(struct shim_target target, const struct slacache_call *call,
                      enum shim_timing timing)
{
    if (call->write && (target.mode & MPI_MODE_RDONLY))
        return front_end_error(MPI_ERR_READ_ONLY, "cannot write a file opened with MPI_MODE_RDONLY");
    if (!call->write && (target.mode & MPI_MODE_WRONLY))
        return front_end_error(MPI_ERR_ACCESS, "cannot read a file opened with MPI_MODE_WRONLY");
    if (call->positioning != SHIM_SHARED && (target.mode & MPI_MODE_SEQUENTIAL))
        return front_end_error(MPI_ERR_UNSUPPORTED_OPERATION,
                               "MPI_MODE_SEQUENTIAL allows only calls with the shared pointer");
    if (timing == SHIM_SPLIT && *target.split_calls > 0)
        return front_end_error(MPI_ERR_IO, "the file's last split call has not been ended");
    return MPI_SUCCESS;
}

static bool is_empty(const struct slacache_call *call)
{
    MPI_Count size;
    PMPI_Type_size_x((MPI_Datatype)call->datatype, &size);
    return call->count == 0 || size == 0;
}

static void set_status(MPI_Status *status, int64_t bytes)
{
    if (status != NULL && status != MPI_STATUS_IGNORE)
        PMPI_Status_set_elements_x(status, MPI_BYTE, bytes);
}

static int start(shim_file file, const struct slacache_call *call, MPI_Request *request)
{
    int64_t bytes = 0;
    int error = slacache_start(file, call, request, &bytes);
    if (error == MPI_SUCCESS && *request == MPI_REQUEST_NULL)
        shim_request_complete(shim_request_start(request), bytes, MPI_SUCCESS);
    return error;
}

int shim_access(struct shim_target target, const struct slacache_call *call,
                enum shim_timing timing, void *result)
{
    int64_t bytes = 0;
    if (timing == SHIM_NONBLOCKING)
        *(MPI_Request *)result = MPI_REQUEST_NULL;
    int error = check_arguments(target.file, call);
    if (error == MPI_SUCCESS && (error = check_mode(target, call, timing)) != MPI_SUCCESS) {
        /* As with `ufs:`, a plain call that moves nothing is allowed in any mode. */
        if (timing == SHIM_BLOCKING && !call->collective && is_empty(call))
            error = MPI_SUCCESS;
    } else if (error == MPI_SUCCESS && timing == SHIM_NONBLOCKING) {
        error = start(target.file, call, result);
    } else if (error == MPI_SUCCESS && timing == SHIM_SPLIT) {
        *target.split_calls = 1;
        error = slacache_begin_split(target.file, call);
    } else if (error == MPI_SUCCESS) {
        error = slacache_transfer(target.file, call, &bytes);
    }
    if (timing == SHIM_BLOCKING)
        set_status(result, bytes);
    return error;
}

int shim_end_split(struct shim_target target, MPI_Status *status)
{
    int64_t bytes = 0;
    if (*target.split_calls == 0)
        return front_end_error(MPI_ERR_IO, "no split call has been begun on the file");
    *target.split_calls = 0;
    int error = slacache_end_split(target.file, &bytes);
    set_status(status, bytes);
    return error;
}
