/* The fields of ROMIO's file structure. */
#include "adio.h"
#include "front_end.h"

void **shim_state(shim_file file)
{
    return &((ADIO_File)file)->fs_ptr;
}

struct shim_opening shim_opening(shim_file handle)
{
    ADIO_File file = handle;
    return shim_opening_of(file->filename, file->comm, file->orig_access_mode);
}

static enum shim_choice choice(int hint)
{
    return hint == ADIOI_HINT_ENABLE    ? SHIM_ENABLE
           : hint == ADIOI_HINT_DISABLE ? SHIM_DISABLE
                                        : SHIM_AUTOMATIC;
}

struct shim_hints shim_hints(shim_file handle)
{
    ADIO_File file = handle;
    const ADIOI_Hints *hints = file->hints;
    return (struct shim_hints){
        .info = (shim_info)file->info,
        .collective_buffer = hints->cb_buffer_size,
        .aggregators = hints->ranklist,
        .aggregator_count = hints->cb_nodes,
        .most_nodes = hints->cb_nodes,
        .read = choice(hints->cb_read),
        .write = choice(hints->cb_write),
        .fill_gaps = choice(hints->ds_write),
        .no_independent_io = hints->no_indep_rw == 1,
        .synchronizing_flush = hints->synchronizing_flush == ADIOI_HINT_ENABLE,
    };
}
