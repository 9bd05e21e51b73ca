/* The fields of ROMIO's file structure, and info objects. */
#include "adio.h"
#include "shim.h"

_Static_assert(MPI_MAX_INFO_VAL < SHIM_INFO_ROOM && MPI_MAX_INFO_KEY < SHIM_INFO_ROOM,
               "an info entry fits the driver's buffers");

void **shim_state(shim_file file)
{
    return &file->fs_ptr;
}

struct shim_opening shim_opening(shim_file file)
{
    int mode = file->orig_access_mode;
    return (struct shim_opening){
        .name = file->filename,
        .comm = (shim_comm)file->comm,
        .read = mode & (ADIO_RDONLY | ADIO_RDWR),
        .write = mode & (ADIO_WRONLY | ADIO_RDWR),
        .create = mode & ADIO_CREATE,
        .exclusive = mode & ADIO_EXCL,
        .append = mode & ADIO_APPEND,
        .delete_on_close = mode & ADIO_DELETE_ON_CLOSE,
    };
}

static enum shim_choice choice(int hint)
{
    return hint == ADIOI_HINT_ENABLE    ? SHIM_ENABLE
           : hint == ADIOI_HINT_DISABLE ? SHIM_DISABLE
                                        : SHIM_AUTOMATIC;
}

struct shim_hints shim_hints(shim_file file)
{
    const ADIOI_Hints *hints = file->hints;
    return (struct shim_hints){
        .info = (shim_info)file->info,
        .collective_buffer = hints->cb_buffer_size,
        .aggregators = hints->ranklist,
        .aggregator_count = hints->cb_nodes,
        .read = choice(hints->cb_read),
        .write = choice(hints->cb_write),
        .fill_gaps = choice(hints->ds_write),
        .no_independent_io = hints->no_indep_rw == 1,
        .synchronizing_flush = hints->synchronizing_flush == ADIOI_HINT_ENABLE,
    };
}

int shim_info_count(shim_info info)
{
    int count = 0;
    if ((MPI_Info)info != MPI_INFO_NULL)
        PMPI_Info_get_nkeys((MPI_Info)info, &count);
    return count;
}

void shim_info_entry(shim_info info, int index, char key[SHIM_INFO_ROOM],
                     char value[SHIM_INFO_ROOM])
{
    int found;
    PMPI_Info_get_nthkey((MPI_Info)info, index, key);
    PMPI_Info_get((MPI_Info)info, key, MPI_MAX_INFO_VAL, value, &found);
}

void shim_info_set(shim_info info, const char *key, const char *value)
{
    /* MPI treats a longer value as a fatal error. */
    char cut[MPI_MAX_INFO_VAL];
    snprintf(cut, sizeof cut, "%s", value);
    PMPI_Info_set((MPI_Info)info, key, cut);
}
