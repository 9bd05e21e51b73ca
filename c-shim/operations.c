/* The table of ADIO operations. Each entry only restates its arguments for the driver.
 * The width of `count` differs between MPICH releases, and goes no further than this file. */
#include "adio.h"
#include "shim.h"

typedef int romio_count;

static void open_all(ADIO_File fd, int rank, int access_mode, int *error)
{
    (void)rank;
    fd->access_mode = access_mode;
    /* No generic code may reach the file behind the driver's back. */
    fd->fd_sys = fd->fd_direct = -1;
    *error = slacache_open(fd);
    fd->is_open = *error == MPI_SUCCESS;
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

/* The fields that all transfers share, from the names that all of them give their arguments. */
#define CALL(...)                                                                                 \
    &(struct slacache_call)                                                                       \
    {                                                                                             \
        .buffer = (void *)buffer, .count = count, .datatype = (shim_datatype)type,                \
        .offset = offset, .individual = pointer == ADIO_INDIVIDUAL, __VA_ARGS__                   \
    }

#define BLOCKING(name, buffer_type, ...)                                                          \
    static void name(ADIO_File fd, buffer_type buffer, romio_count count, MPI_Datatype type,      \
                     int pointer, ADIO_Offset offset, ADIO_Status *status, int *error)            \
    {                                                                                             \
        int64_t bytes = 0;                                                                        \
        *error = slacache_transfer(fd, CALL(__VA_ARGS__), &bytes);                                \
        if (status != NULL)                                                                       \
            MPIR_Status_set_bytes(status, type, bytes);                                           \
    }

/* A nonblocking call completes at once; a write then goes on behind the program. */
#define NONBLOCKING(name, buffer_type, ...)                                                       \
    static void name(ADIO_File fd, buffer_type buffer, romio_count count, MPI_Datatype type,      \
                     int pointer, ADIO_Offset offset, ADIO_Request *request, int *error)          \
    {                                                                                             \
        int64_t bytes = 0;                                                                        \
        *error = slacache_transfer(fd, CALL(.nonblocking = true, __VA_ARGS__), &bytes);           \
        MPIO_Completed_request_create(&fd, bytes, error, request);                                \
    }

BLOCKING(read_contiguous, void *, .absolute = true)
BLOCKING(write_contiguous, const void *, .absolute = true, .write = true)
BLOCKING(read_strided, void *, .write = false)
BLOCKING(write_strided, const void *, .write = true)
BLOCKING(read_collective, void *, .collective = true)
BLOCKING(write_collective, const void *, .collective = true, .write = true)
NONBLOCKING(iread_contiguous, void *, .absolute = true)
NONBLOCKING(iwrite_contiguous, const void *, .absolute = true, .write = true)
NONBLOCKING(iread_strided, void *, .write = false)
NONBLOCKING(iwrite_strided, const void *, .write = true)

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
    *error = slacache_delete(name);
}

static int feature(ADIO_File fd, int flag)
{
    /* Without ADIO_TWO_PHASE, ROMIO leaves deferring the open to the driver. */
    return flag != ADIO_TWO_PHASE && flag != ADIO_LOCKS && ADIOI_GEN_Feature(fd, flag);
}

/* The driver takes the locks of atomic mode itself, for every kind of request. */
static int set_lock(ADIO_File fd, int command, int type, ADIO_Offset offset, int whence,
                    ADIO_Offset length)
{
    (void)fd, (void)command, (void)type, (void)offset, (void)whence, (void)length;
    return MPI_SUCCESS;
}

struct ADIOI_Fns_struct ADIO_SLACACHE_operations = {
    /* Only ROMIO's generic collective open and its deferred open use ADIOI_xxx_Open. */
    .ADIOI_xxx_OpenColl = open_all,
    .ADIOI_xxx_Close = close_all,
    .ADIOI_xxx_SetInfo = set_info,
    .ADIOI_xxx_ReadContig = read_contiguous,
    .ADIOI_xxx_WriteContig = write_contiguous,
    .ADIOI_xxx_ReadStrided = read_strided,
    .ADIOI_xxx_WriteStrided = write_strided,
    .ADIOI_xxx_ReadStridedColl = read_collective,
    .ADIOI_xxx_WriteStridedColl = write_collective,
    .ADIOI_xxx_IreadContig = iread_contiguous,
    .ADIOI_xxx_IwriteContig = iwrite_contiguous,
    .ADIOI_xxx_IreadStrided = iread_strided,
    .ADIOI_xxx_IwriteStrided = iwrite_strided,
    /* A nonblocking collective may not wait for the other ranks, so it goes alone. */
    .ADIOI_xxx_IreadStridedColl = iread_strided,
    .ADIOI_xxx_IwriteStridedColl = iwrite_strided,
    .ADIOI_xxx_ReadDone = ADIOI_FAKE_IODone,
    .ADIOI_xxx_WriteDone = ADIOI_FAKE_IODone,
    .ADIOI_xxx_ReadComplete = ADIOI_FAKE_IOComplete,
    .ADIOI_xxx_WriteComplete = ADIOI_FAKE_IOComplete,
    .ADIOI_xxx_SeekIndividual = ADIOI_GEN_SeekIndividual,
    .ADIOI_xxx_Fcntl = control,
    .ADIOI_xxx_Flush = flush,
    .ADIOI_xxx_Resize = resize,
    .ADIOI_xxx_Delete = delete,
    .ADIOI_xxx_Feature = feature,
    .ADIOI_xxx_SetLock = set_lock,
    .fsname = "SLACACHE: two-phase I/O with a client cache and a selective SSD tier",
};
