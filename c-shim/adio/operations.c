/* The table of ADIO operations. Each entry only restates its arguments for the driver.
 * It has no reads or writes: the patch sends those to access.c before they come to the table. */
#include "adio.h"
#include "shim.h"

#include <sys/resource.h>

/* ROMIO allocates a collective buffer for each file, which the driver never touches. So it costs
 * nothing but address space. */
static void shrink_unused_buffer(ADIO_File fd)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY)
        fd->io_buf = ADIOI_Realloc(fd->io_buf, 1);
}

static void open_all(ADIO_File fd, int rank, int access_mode, int *error)
{
    (void)rank;
    int64_t pointer = 0;
    fd->orig_access_mode = access_mode;
    /* ROMIO would delete by a name that may since lead to another file. */
    fd->access_mode = access_mode & ~ADIO_DELETE_ON_CLOSE;
    /* No generic code may reach the file behind the driver's back. */
    fd->fd_sys = fd->fd_direct = -1;
    shrink_unused_buffer(fd);
    *error = slacache_open(fd, &pointer);
    /* ROMIO starts the shared pointer from this. */
    fd->fp_ind = pointer;
    fd->is_open = *error == MPI_SUCCESS;
}

/* The patch calls this before the barrier that begins a close. */
void ADIOI_SLACACHE_Leave(ADIO_File fd)
{
    slacache_leave(fd);
}

static void close_all(ADIO_File fd, int *error)
{
    *error = slacache_close(fd);
}

static void set_info(ADIO_File fd, MPI_Info info, int *error)
{
    ADIOI_GEN_SetInfo(fd, info, error);
    slacache_take_hints(fd, (shim_info)info);
}

/* ROMIO has made the offset relative to the view's start. */
static ADIO_Offset seek(ADIO_File fd, ADIO_Offset offset, int whence, int *error)
{
    (void)whence;
    slacache_seek(fd, offset);
    *error = MPI_SUCCESS;
    return slacache_byte_offset(fd, offset);
}

static void control(ADIO_File fd, int flag, ADIO_Fcntl_t *argument, int *error)
{
    int64_t size = 0;
    switch (flag) {
    case ADIO_FCNTL_GET_FSIZE:
        *error = slacache_size(fd, &size);
        argument->fsize = size;
        break;
    case ADIO_FCNTL_SET_DISKSPACE:
        *error = slacache_preallocate(fd, argument->diskspace);
        break;
    case ADIO_FCNTL_SET_ATOMICITY:
        fd->atomicity = argument->atomicity != 0;
        *error = slacache_set_atomic(fd, fd->atomicity);
        break;
    default:
        ADIOI_GEN_Fcntl(fd, flag, argument, error);
    }
}

static void flush(ADIO_File fd, int *error)
{
    *error = slacache_sync(fd);
}

static void resize(ADIO_File fd, ADIO_Offset size, int *error)
{
    *error = slacache_resize(fd, size);
}

static void delete(const char *name, int *error)
{
    *error = slacache_delete(name, (shim_info)MPI_INFO_NULL);
}

static int feature(ADIO_File fd, int flag)
{
    /* Without ADIO_TWO_PHASE, ROMIO leaves deferring the open to the driver. */
    return flag != ADIO_TWO_PHASE && flag != ADIO_LOCKS && ADIOI_GEN_Feature(fd, flag);
}

struct ADIOI_Fns_struct ADIO_SLACACHE_operations = {
    /* Only ROMIO's generic collective open and its deferred open use ADIOI_xxx_Open. */
    .ADIOI_xxx_OpenColl = open_all,
    .ADIOI_xxx_Close = close_all,
    .ADIOI_xxx_SetInfo = set_info,
    .ADIOI_xxx_SeekIndividual = seek,
    .ADIOI_xxx_Fcntl = control,
    .ADIOI_xxx_Flush = flush,
    .ADIOI_xxx_Resize = resize,
    .ADIOI_xxx_Delete = delete,
    .ADIOI_xxx_Feature = feature,
    .fsname = "SLACACHE: two-phase I/O with a client cache and a selective SSD tier",
};
