#include "checkpoint.h"

#define MUST(call) REQUIRE((call) == MPI_SUCCESS)

void write_checkpoint(const char *name, const Array *array)
{
    MPI_File file;
    MPI_Datatype own;
    MPI_Type_vector(array->rows, array->width, array->columns, MPI_UINT64_T, &own);
    MPI_Type_commit(&own);
    MUST(MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_CREATE | MPI_MODE_WRONLY, MPI_INFO_NULL, &file));
    MUST(MPI_File_set_view(file, 8 * array->first, MPI_UINT64_T, own, "native", MPI_INFO_NULL));
    MUST(MPI_File_write_all(file, array->values, array->rows * array->width, MPI_UINT64_T,
                            MPI_STATUS_IGNORE));
    MUST(MPI_File_close(&file));
    MPI_Type_free(&own);
}
