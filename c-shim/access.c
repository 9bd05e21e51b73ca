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

/* Every call completes here, whatever its kind; a write's data then goes on behind the program. */
int ADIOI_SLACACHE_Access(ADIO_File fd, int how, int pointer, ADIO_Offset offset,
                          const void *buffer, MPI_Count count, MPI_Datatype type, void *result)
{
    bool nonblocking = how & SLAC_NONBLOCKING;
    int64_t bytes = 0;
    MPIR_Ext_cs_enter();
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
            /* A nonblocking collective may not wait for the other ranks, so it goes alone. */
            .collective = (how & SLAC_ALL) && !nonblocking,
            .nonblocking = nonblocking,
        };
        error = slacache_transfer(fd, &call, &bytes);
        if (how & SLAC_SPLIT) {
            fd->split_coll_count = 1;
            result = &fd->split_status;
        }
    }

    if (nonblocking && error == MPI_SUCCESS)
        MPIO_Completed_request_create(&fd, bytes, &error, result);
    else if (nonblocking)
        *(MPI_Request *)result = MPI_REQUEST_NULL;
    else if (result != NULL)
        MPIR_Status_set_bytes(result, type, bytes);
    if (error != MPI_SUCCESS)
        error = MPIO_Err_return_file(fd, error);
    MPIR_Ext_cs_exit();
    return error;
}
