#include "checkpoint.h"

#include <hdf5.h>

#define MUST(call) REQUIRE((call) >= 0)

void write_checkpoint(const char *name, const Array *array)
{
    hsize_t all[] = {array->rows, array->columns}, own[] = {array->rows, array->width};
    hsize_t start[] = {0, array->first};
    hid_t access = H5Pcreate(H5P_FILE_ACCESS), transfer = H5Pcreate(H5P_DATASET_XFER), file, data;
    hid_t in_file = H5Screate_simple(2, all, NULL), in_memory = H5Screate_simple(2, own, NULL);
    MUST(H5Pset_fapl_mpio(access, MPI_COMM_WORLD, MPI_INFO_NULL));
    MUST(H5Pset_dxpl_mpio(transfer, H5FD_MPIO_COLLECTIVE));
    MUST(file = H5Fcreate(name, H5F_ACC_TRUNC, H5P_DEFAULT, access));
    MUST(data = H5Dcreate2(file, "state", H5T_NATIVE_UINT64, in_file, H5P_DEFAULT, H5P_DEFAULT,
                           H5P_DEFAULT));
    MUST(H5Sselect_hyperslab(in_file, H5S_SELECT_SET, start, NULL, own, NULL));
    MUST(H5Dwrite(data, H5T_NATIVE_UINT64, in_memory, in_file, transfer, array->values));
    MUST(H5Dclose(data));
    MUST(H5Fclose(file));
    H5Sclose(in_memory);
    H5Sclose(in_file);
    H5Pclose(transfer);
    H5Pclose(access);
}
