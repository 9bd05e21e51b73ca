/* Views and file pointers. ROMIO's own code for them flattens the filetype, and finds the shared
 * pointer's side file by name. The patch and the link (--wrap) send its calls here instead. */
#include "adio.h"
#include "mpir_ext.h"
#include "front_end.h"

#include <strings.h>

static bool is_ours(ADIO_File fd)
{
    return fd->file_system == ADIO_SLACACHE;
}

void ADIOI_SLACACHE_Set_view(ADIO_File fd, ADIO_Offset displacement, MPI_Datatype etype,
                             MPI_Datatype filetype, const char *representation, MPI_Info info,
                             int *error)
{
    int ignored;
    ADIO_SetInfo(fd, info, &ignored);
    *error = slacache_set_view(fd, displacement, (shim_datatype)etype, (shim_datatype)filetype,
                               strcasecmp(representation, "external32") == 0);
    if (*error == MPI_SUCCESS) {
        fd->disp = displacement;
        /* ROMIO keeps these only for MPI_File_get_view, and frees them at the close. */
        shim_type_replace(&fd->etype, etype);
        shim_type_replace(&fd->filetype, filetype);
    }
}

int ADIOI_SLACACHE_Type_extent(ADIO_File fd, MPI_Datatype type, MPI_Aint *extent)
{
    int64_t found = 0;
    MPIR_Ext_cs_enter();
    int error = slacache_external32_extent(fd, (shim_datatype)type, &found);
    *extent = found;
    if (error != MPI_SUCCESS)
        error = MPIO_Err_return_file(fd, error);
    MPIR_Ext_cs_exit();
    return error;
}

/* Declares ROMIO's own function, and begins the one that takes its place. */
#define WRAP(name, ...)                                                                           \
    __typeof__(name) __real_##name, __wrap_##name;                                                \
    void __wrap_##name(__VA_ARGS__)

WRAP(ADIOI_Get_position, ADIO_File fd, ADIO_Offset *offset)
{
    if (is_ours(fd))
        *offset = slacache_position(fd);
    else
        __real_ADIOI_Get_position(fd, offset);
}

WRAP(ADIOI_Get_byte_offset, ADIO_File fd, ADIO_Offset offset, ADIO_Offset *byte_offset)
{
    if (is_ours(fd))
        *byte_offset = slacache_byte_offset(fd, offset);
    else
        __real_ADIOI_Get_byte_offset(fd, offset, byte_offset);
}

WRAP(ADIOI_Get_eof_offset, ADIO_File fd, ADIO_Offset *offset)
{
    int64_t end;
    if (!is_ours(fd))
        __real_ADIOI_Get_eof_offset(fd, offset);
    else /* ROMIO takes no error from here, but it refuses to seek to a negative offset. */
        *offset = slacache_end_offset(fd, &end) == MPI_SUCCESS ? end : INT64_MIN / 2;
}

WRAP(ADIOI_Shfp_fname, ADIO_File fd, int rank, int *error)
{
    if (is_ours(fd))
        fd->shared_fp_fname = ADIOI_Strdup("");
    else
        __real_ADIOI_Shfp_fname(fd, rank, error);
}

WRAP(ADIO_Get_shared_fp, ADIO_File fd, ADIO_Offset etypes, ADIO_Offset *offset, int *error)
{
    int64_t before = 0;
    if (!is_ours(fd)) {
        __real_ADIO_Get_shared_fp(fd, etypes, offset, error);
        return;
    }
    *error = slacache_advance_shared(fd, etypes, &before);
    *offset = before;
}

WRAP(ADIO_Set_shared_fp, ADIO_File fd, ADIO_Offset offset, int *error)
{
    if (is_ours(fd))
        *error = slacache_seek_shared(fd, offset);
    else
        __real_ADIO_Set_shared_fp(fd, offset, error);
}
