#include "checkpoint.h"

#include <pnetcdf.h>

#define MUST(call) REQUIRE((call) == NC_NOERR)

void write_checkpoint(const char *name, const Array *array)
{
    int file, dimensions[2], state;
    MPI_Offset start[] = {0, array->first}, own[] = {array->rows, array->width};
    MUST(ncmpi_create(MPI_COMM_WORLD, name, NC_CLOBBER | NC_64BIT_DATA, MPI_INFO_NULL, &file));
    MUST(ncmpi_def_dim(file, "row", array->rows, &dimensions[0]));
    MUST(ncmpi_def_dim(file, "column", array->columns, &dimensions[1]));
    MUST(ncmpi_def_var(file, "state", NC_UINT64, 2, dimensions, &state));
    MUST(ncmpi_enddef(file));
    MUST(ncmpi_put_vara_ulonglong_all(file, state, start, own, (unsigned long long *) array->values));
    MUST(ncmpi_close(file));
}
