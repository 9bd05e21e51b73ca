/* Every read and write, as the patch hands it over from the top of ROMIO. */
#include "adio.h"
#include "front_end.h"
#include "mpir_ext.h"

bool front_end_is_committed(shim_file file, MPI_Datatype type)
{
    (void)file;
    return MPIR_Ext_datatype_iscommitted(type) == MPI_SUCCESS;
}

static struct shim_target enter(ADIO_File fd)
{
    MPIR_Ext_cs_enter();
    return (struct shim_target){fd, fd->access_mode, &fd->split_coll_count};
}

static int finish(ADIO_File fd, int error)
{
    if (error != MPI_SUCCESS)
        error = MPIO_Err_return_file(fd, error);
    MPIR_Ext_cs_exit();
    return error;
}

int ADIOI_SLACACHE_Access(ADIO_File fd, int how, int pointer, ADIO_Offset offset,
                          const void *buffer, MPI_Count count, MPI_Datatype type, void *result)
{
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
    enum shim_timing timing = how & SLAC_NONBLOCKING ? SHIM_NONBLOCKING
                              : how & SLAC_SPLIT     ? SHIM_SPLIT
                                                     : SHIM_BLOCKING;
    return finish(fd, shim_access(enter(fd), &call, timing, result));
}

int ADIOI_SLACACHE_End_split(ADIO_File fd, MPI_Status *status)
{
    return finish(fd, shim_end_split(enter(fd), status));
}
