/* Info objects. */
#include <stdio.h>

#include "front_end.h"

_Static_assert(MPI_MAX_INFO_VAL < SHIM_INFO_ROOM && MPI_MAX_INFO_KEY < SHIM_INFO_ROOM,
               "an info entry fits the driver's buffers");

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
