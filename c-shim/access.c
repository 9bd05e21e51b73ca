/* Every read and write, as the patch hands it over from the top of ROMIO. */
#include "adio.h"
#include "mpir_ext.h"
#include "shim.h"

/* The keys are those of MPICH's own messages. */
static int refusal(int error_class, const char *key)
{
    return MPIO_Err_create_code(MPI_SUCCESS, MPIR_ERR_RECOVERABLE, "slacache", 0, error_class, key,
                                NULL);
}

static int check_arguments(int pointer, ADIO_Offset offset, MPI_Count count, MPI_Datatype type)
{
    if (count < 0)
        return refusal(MPI_ERR_COUNT, "**iobadcount");
    if (type == MPI_DATATYPE_NULL)
        return refusal(MPI_ERR_TYPE, "**dtypenull");
    if (pointer == ADIO_EXPLICIT_OFFSET && offset < 0)
        return refusal(MPI_ERR_ARG, "**iobadoffset");
    return MPIR_Ext_datatype_iscommitted(type);
}

static int check_mode(ADIO_File fd, int how, int pointer)
{
    if ((how & SLAC_WRITE) && (fd->access_mode & ADIO_RDONLY))
        return refusal(MPI_ERR_READ_ONLY, "**iordonly");
    if (!(how & SLAC_WRITE) && (fd->access_mode & ADIO_WRONLY))
        return refusal(MPI_ERR_ACCESS, "**iowronly");
    if (pointer != ADIO_SHARED && (fd->access_mode & ADIO_SEQUENTIAL))
        return refusal(MPI_ERR_UNSUPPORTED_OPERATION, "**ioamodeseq");
    if ((how & SLAC_SPLIT) && fd->split_coll_count > 0)
        return refusal(MPI_ERR_IO, "**iosplitcoll");
    return MPI_SUCCESS;
}

static bool is_empty(MPI_Count count, MPI_Datatype type)
{
    MPI_Count size;
    PMPI_Type_size_x(type, &size);
    return count == 0 || size == 0;
}

static int finish(ADIO_File fd, int error)
{
    if (error != MPI_SUCCESS)
        error = MPIO_Err_return_file(fd, error);
    MPIR_Ext_cs_exit();
    return error;
}

static int start(ADIO_File fd, const struct slacache_call *call, MPI_Request *request)
{
    int64_t bytes = 0;
    int error = slacache_start(fd, call, request, &bytes);
    if (error == MPI_SUCCESS && *request == MPI_REQUEST_NULL)
        MPIO_Completed_request_create(&fd, bytes, &error, request);
    return error;
}

int ADIOI_SLACACHE_Access(ADIO_File fd, int how, int pointer, ADIO_Offset offset,
                          const void *buffer, MPI_Count count, MPI_Datatype type, void *result)
{
    int64_t bytes = 0;
    MPIR_Ext_cs_enter();
    if (how & SLAC_NONBLOCKING)
        *(MPI_Request *)result = MPI_REQUEST_NULL;
    int error = check_arguments(pointer, offset, count, type);
    if (error == MPI_SUCCESS && (error = check_mode(fd, how, pointer)) != MPI_SUCCESS) {
        /* As with `ufs:`, a plain call that moves nothing is allowed in any mode. */
        if ((how & ~SLAC_WRITE) == 0 && is_empty(count, type))
            error = MPI_SUCCESS;
    } else if (error == MPI_SUCCESS) {
        struct slacache_call call = {
            .buffer = (void *)buffer,
            .count = count,
            .datatype = (shim_datatype)type,
            .positioning = pointer == ADIO_SHARED       ? SHIM_SHARED
                           : pointer == ADIO_INDIVIDUAL ? SHIM_INDIVIDUAL
                                                        : SHIM_EXPLICIT,
            .offset = offset,
            .write = how & SLAC_WRITE,
            .collective = how & SLAC_ALL,
        };
        if (how & SLAC_NONBLOCKING) {
            error = start(fd, &call, result);
        } else if (how & SLAC_SPLIT) {
            fd->split_coll_count = 1;
            error = slacache_begin_split(fd, &call);
        } else {
            error = slacache_transfer(fd, &call, &bytes);
        }
    }
    if (!(how & SLAC_NONBLOCKING) && result != NULL)
        MPIR_Status_set_bytes(result, type, bytes);
    return finish(fd, error);
}

int ADIOI_SLACACHE_End_split(ADIO_File fd, MPI_Status *status)
{
    int64_t bytes = 0;
    MPIR_Ext_cs_enter();
    if (fd->split_coll_count == 0)
        return finish(fd, refusal(MPI_ERR_IO, "**iosplitcollnone"));
    fd->split_coll_count = 0;
    int error = slacache_end_split(fd, &bytes);
    MPIR_Status_set_bytes(status, MPI_BYTE, bytes);
    return finish(fd, error);
}
