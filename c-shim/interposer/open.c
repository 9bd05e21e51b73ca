/* Open, close and delete, and which files are served. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "file.h"

static bool has_prefix(const char *name, const char *prefix)
{
    size_t length = strlen(prefix);
    return strncasecmp(name, prefix, length) == 0 && name[length] == ':';
}

static const char *path_of(const char *name)
{
    return has_prefix(name, "slacache") ? strchr(name, ':') + 1 : name;
}

static bool is_served(const char *name, MPI_Info info)
{
    /* These ask for one of the MPI's own drivers. Any other colon is part of the path. */
    static const char *const drivers[] = {"ufs", "nfs",    "xfs", "pvfs2", "gpfs",    "panfs",
                                          "ime", "lustre", "daos", "testfs", "quobyte", "beegfs"};
    for (size_t i = 0; i < sizeof drivers / sizeof *drivers; i++)
        if (has_prefix(name, drivers[i]))
            return false;
    return path_of(name) != name || slacache_serves(name, (shim_info)info);
}

static int check_mode(int mode)
{
    int kinds = !!(mode & MPI_MODE_RDONLY) + !!(mode & MPI_MODE_RDWR) + !!(mode & MPI_MODE_WRONLY);
    if (kinds != 1)
        return front_end_error(MPI_ERR_AMODE, "the mode must have exactly one of MPI_MODE_RDONLY, "
                                              "MPI_MODE_RDWR and MPI_MODE_WRONLY");
    if ((mode & MPI_MODE_RDONLY) && (mode & (MPI_MODE_CREATE | MPI_MODE_EXCL)))
        return front_end_error(MPI_ERR_AMODE, "MPI_MODE_RDONLY cannot create a file");
    if ((mode & MPI_MODE_RDWR) && (mode & MPI_MODE_SEQUENTIAL))
        return front_end_error(MPI_ERR_AMODE, "MPI_MODE_SEQUENTIAL excludes MPI_MODE_RDWR");
    return MPI_SUCCESS;
}

int open_placeholder(MPI_Comm self, MPI_File *handle)
{
    /* Nothing can be created beside these, as Open MPI would try. It also names a semaphore after
     * the file for a moment, so another user's job can make one of them fail. */
    static const char *const names[] = {"/proc/self/comm", "/proc/self/stat", "/proc/self/limits"};
    int error = MPI_ERR_OTHER, mode = MPI_MODE_RDONLY | MPI_MODE_SEQUENTIAL;
    for (size_t i = 0; i < sizeof names / sizeof *names && error != MPI_SUCCESS; i++)
        error = NEXT(PMPI_File_open)(self, names[i], mode, MPI_INFO_NULL, handle);
#ifdef MPICH
    /* ROMIO's close drops a reference to the inherited error handler that its open never took. */
    if (error == MPI_SUCCESS)
        PMPI_File_get_errhandler(*handle, &(MPI_Errhandler){0});
#endif
    return error;
}

/* As many descriptors as Open MPI's open holds at once. */
enum { SPARE = 3 };

/* The MPI's error code seldom tells a lack of them from any other cause. */
static bool has_descriptors(int count)
{
    int descriptor = open("/", O_RDONLY | O_CLOEXEC);
    bool has_all = descriptor >= 0 && (count == 1 || has_descriptors(count - 1));
    if (descriptor >= 0)
        close(descriptor);
    return has_all;
}

/* Collective. */
static int get_handle(struct file *file)
{
    int has_world;
    MPI_Comm self = MPI_COMM_SELF;
    PMPI_Initialized(&has_world);
    if (!has_world)
        PMPI_Comm_split(file->comm, shim_rank((shim_comm)file->comm), 0, &self);
    int error = open_placeholder(self, &file->handle);
    enum { OPENED, FAILED, NO_DESCRIPTOR };
    uint64_t worst = error == MPI_SUCCESS ? OPENED : !has_descriptors(SPARE) ? NO_DESCRIPTOR : FAILED;
    if (!has_world)
        PMPI_Comm_free(&self);
    shim_all_reduce((shim_comm)file->comm, &worst, 1, SHIM_MAX);
    if (worst == OPENED)
        return MPI_SUCCESS;
    char cause[MPI_MAX_ERROR_STRING] = "it failed on another rank", message[2 * sizeof cause];
    if (error != MPI_SUCCESS) {
        file->handle = MPI_FILE_NULL;
        PMPI_Error_string(error, cause, &(int){0});
    }
    snprintf(message, sizeof message, "the MPI cannot open /proc/self/comm for a handle: %s",
             worst == NO_DESCRIPTOR ? "Too many open files; raise `ulimit -n`" : cause);
    return front_end_error(MPI_ERR_IO, message);
}

static void destroy(struct file *file)
{
    if (file->handle != MPI_FILE_NULL)
        NEXT(PMPI_File_close)(&file->handle);
    shim_type_release((shim_datatype)file->etype);
    shim_type_release((shim_datatype)file->filetype);
    free_hints(file);
    PMPI_Comm_free(&file->comm);
    pthread_mutex_destroy(&file->lock);
    free(file->name);
    free(file);
}

/* Collective. No rank may pass the barrier while another has calls or messages under way. */
static int close_core(struct file *file)
{
    slacache_leave(file);
    PMPI_Barrier(file->comm);
    return slacache_close(file);
}

static int open_core(struct file *file, MPI_Info info)
{
    int64_t start = 0;
    slacache_take_hints(file, (shim_info)info);
    TRY(slacache_open(file, &start));
    if (file->mode & MPI_MODE_APPEND) {
        bool moves = shim_rank((shim_comm)file->comm) == 0 && start > 0;
        int error = share_outcome(file, moves ? slacache_seek_shared(file, start) : MPI_SUCCESS,
                                  "rank 0 cannot move the shared pointer to the file's end");
        if (error != MPI_SUCCESS) {
            close_core(file);
            return error;
        }
    }
    return MPI_SUCCESS;
}

static int open_served(MPI_Comm comm, const char *path, int mode, MPI_Info info, MPI_File *handle)
{
    struct file *file = shim_allocate(sizeof *file);
    *file = (struct file){
        .name = strcpy(shim_allocate(strlen(path) + 1), path),
        .mode = mode,
        .etype = MPI_BYTE,
        .filetype = MPI_BYTE,
        .representation = "native",
    };
    if (PMPI_Comm_dup(comm, &file->comm) != MPI_SUCCESS) {
        free(file->name);
        free(file);
        return front_end_error(MPI_ERR_OTHER, "the MPI gives no more communicators");
    }
    PMPI_Comm_set_errhandler(file->comm, MPI_ERRORS_RETURN);
    pthread_mutex_init(&file->lock, NULL);
    agree_on_hints(file, info);
    int error = get_handle(file);
    if (error == MPI_SUCCESS)
        error = open_core(file, info);
    if (error != MPI_SUCCESS) {
        destroy(file);
        return error;
    }
    add_file(file);
    *handle = file->handle;
    return MPI_SUCCESS;
}

static bool is_intracommunicator(MPI_Comm comm)
{
    int is_inter = 1;
    return comm != MPI_COMM_NULL && PMPI_Comm_test_inter(comm, &is_inter) == MPI_SUCCESS && !is_inter;
}

INTERPOSE(File_open, (MPI_Comm comm, const char *name, int mode, MPI_Info info, MPI_File *handle),
          (comm, name, mode, info, handle))
{
    /* The MPI refuses these in its own way. */
    if (name == NULL || handle == NULL || !is_intracommunicator(comm))
        return not_ours(next(comm, name, mode, info, handle));

    /* Ranks may spell the name differently, and the file is served for all of them or for none. */
    MPI_Info hints = with_site_hints(info);
    int most[] = {is_served(name, hints), mode, ~mode};
    PMPI_Allreduce(MPI_IN_PLACE, most, 3, MPI_INT, MPI_MAX, comm);
    if (!most[0]) {
        PMPI_Info_free(&hints);
        return not_ours(next(comm, name, mode, info, handle));
    }
    *handle = MPI_FILE_NULL;
    int error = most[1] == ~most[2]
                    ? check_mode(mode)
                    : front_end_error(MPI_ERR_NOT_SAME, "the ranks pass different modes to the open");
    if (error == MPI_SUCCESS)
        error = open_served(comm, path_of(name), mode, hints, handle);
    PMPI_Info_free(&hints);
    return raise_error(MPI_FILE_NULL, error);
}

INTERPOSE(File_close, (MPI_File *handle), (handle))
{
    struct file *file = handle != NULL ? lock_file(*handle) : NULL;
    if (file == NULL)
        return not_ours(next(handle));
    int error = close_core(file);
    remove_file(file);
    error = unlock_file(file, error);
    destroy(file);
    *handle = MPI_FILE_NULL;
    return error;
}

INTERPOSE(File_delete, (const char *name, MPI_Info info), (name, info))
{
    MPI_Info hints = with_site_hints(info);
    bool served = name != NULL && is_served(name, hints);
    int error = served ? slacache_delete(path_of(name), (shim_info)hints) : MPI_SUCCESS;
    PMPI_Info_free(&hints);
    return served ? raise_error(MPI_FILE_NULL, error) : not_ours(next(name, info));
}
