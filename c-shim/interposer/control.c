/* Sync, size, atomic mode, and the queries about an open. */
#include "file.h"

int check_seekable(const struct file *file)
{
    if (file->mode & MPI_MODE_SEQUENTIAL)
        return front_end_error(MPI_ERR_UNSUPPORTED_OPERATION,
                               "MPI_MODE_SEQUENTIAL allows no call that takes or gives a position");
    return MPI_SUCCESS;
}

int check_same(const struct file *file, int64_t value, const char *message)
{
    int64_t most[] = {value, ~value};
    PMPI_Allreduce(MPI_IN_PLACE, most, 2, MPI_INT64_T, MPI_MAX, file->comm);
    return most[0] == ~most[1] ? MPI_SUCCESS : front_end_error(MPI_ERR_ARG, message);
}

int share_outcome(const struct file *file, int error, const char *message)
{
    int any = error;
    PMPI_Allreduce(MPI_IN_PLACE, &any, 1, MPI_INT, MPI_MAX, file->comm);
    return any == error ? error : front_end_error(any, message);
}

static int check_size(const struct file *file, MPI_Offset size)
{
    TRY(check_same(file, size, "the ranks pass different sizes"));
    return size >= 0 ? MPI_SUCCESS : front_end_error(MPI_ERR_ARG, "the size is negative");
}

static int check_writable(const struct file *file)
{
    if (file->mode & MPI_MODE_RDONLY)
        return front_end_error(MPI_ERR_READ_ONLY, "the file was opened with MPI_MODE_RDONLY");
    return MPI_SUCCESS;
}

static int set_size(struct file *file, MPI_Offset size)
{
    TRY(check_seekable(file));
    TRY(check_size(file, size));
    TRY(check_writable(file));
    return slacache_resize(file, size);
}

static int preallocate(struct file *file, MPI_Offset size)
{
    TRY(check_size(file, size));
    bool acts = size > 0 && shim_rank((shim_comm)file->comm) == 0;
    return share_outcome(file, acts ? slacache_preallocate(file, size) : MPI_SUCCESS,
                         "rank 0 cannot preallocate the file");
}

static int sync_file(struct file *file)
{
    /* The sync of a read-only file is refused, but must still drop stale cached data. */
    int error = slacache_sync(file);
    TRY(check_writable(file));
    return error;
}

static int set_atomicity(struct file *file, bool atomic)
{
    TRY(check_same(file, atomic, "the ranks ask for different atomic modes"));
    if (atomic != file->atomic)
        TRY(slacache_set_atomic(file, atomic));
    file->atomic = atomic;
    return MPI_SUCCESS;
}

SERVE(set_size, (MPI_File handle, MPI_Offset size), (handle, size), set_size(file, size))
SERVE(preallocate, (MPI_File handle, MPI_Offset size), (handle, size), preallocate(file, size))
SERVE(get_size, (MPI_File handle, MPI_Offset *size), (handle, size),
      INTO(size, slacache_size(file, &found)))
SERVE(sync, (MPI_File handle), (handle), sync_file(file))
SERVE(set_atomicity, (MPI_File handle, int flag), (handle, flag), set_atomicity(file, flag != 0))
SERVE(get_atomicity, (MPI_File handle, int *flag), (handle, flag),
      (*flag = file->atomic, MPI_SUCCESS))
SERVE(get_amode, (MPI_File handle, int *mode), (handle, mode), (*mode = file->mode, MPI_SUCCESS))
SERVE(get_group, (MPI_File handle, MPI_Group *group), (handle, group),
      PMPI_Comm_group(file->comm, group))
SERVE(set_info, (MPI_File handle, MPI_Info info), (handle, info),
      (change_hints(file, info), MPI_SUCCESS))
SERVE(get_info, (MPI_File handle, MPI_Info *info), (handle, info),
      PMPI_Info_dup((MPI_Info)file->hints.info, info))
