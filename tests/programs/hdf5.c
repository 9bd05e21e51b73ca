/* Writes tables of integers with parallel HDF5, which never syncs here. Every rank reads them back
 * before the close, and again after a new open. */
#include "support.h"

#include <hdf5.h>

/* Chunks fit neither the table nor the ranks' columns, so most have two writers. */
enum { ROWS = 300, COLUMNS_PER_RANK = 250, CHUNK_ROWS = 64, CHUNK_COLUMNS = 110, FILL = -7 };

static const struct form {
    const char *name;
    bool chunked, compressed, independent, collective_metadata;
    /* Only the middle rows are written; the rest keep what HDF5 filled them with. */
    bool partial;
    int tables;
} forms[] = {
    {"contiguous", .tables = 2},
    {"contiguous-independent", .independent = true, .partial = true, .tables = 1},
    {"chunked", .chunked = true, .tables = 2},
    {"chunked-independent", .chunked = true, .independent = true, .partial = true, .tables = 1},
    {"compressed", .chunked = true, .compressed = true, .partial = true, .tables = 2},
    {"collective-metadata", .chunked = true, .collective_metadata = true, .tables = 12},
    {0},
}, *form;

#define H5(call) checked((call), #call)

static hid_t checked(hid_t result, const char *call)
{
    if (result < 0)
        fail("%s failed", call);
    return result;
}

static int first_row(void)
{
    return form->partial ? ROWS / 3 : 0;
}

static int cell(int table, int row, int column, int version)
{
    if (row < first_row() || row >= ROWS - first_row())
        return FILL;
    return ((table * 2 + version) * ROWS + row) * ranks * COLUMNS_PER_RANK + column;
}

static const char *table_name(int table)
{
    static char name[32];
    snprintf(name, sizeof name, "table%d", table);
    return name;
}

static hid_t create_table(hid_t file, int table)
{
    int fill_value = FILL;
    hid_t space = H5(H5Screate_simple(2, (hsize_t[]) {ROWS, ranks * COLUMNS_PER_RANK}, NULL));
    hid_t creation = H5(H5Pcreate(H5P_DATASET_CREATE));
    H5(H5Pset_fill_value(creation, H5T_NATIVE_INT, &fill_value));
    H5(H5Pset_fill_time(creation, H5D_FILL_TIME_ALLOC));
    if (form->chunked)
        H5(H5Pset_chunk(creation, 2, (hsize_t[]) {CHUNK_ROWS, CHUNK_COLUMNS}));
    if (form->compressed)
        H5(H5Pset_deflate(creation, 1));
    hid_t dataset = H5(H5Dcreate2(file, table_name(table), H5T_NATIVE_INT, space, H5P_DEFAULT,
                                  creation, H5P_DEFAULT));
    hid_t scalar = H5(H5Screate(H5S_SCALAR));
    hid_t label = H5(H5Acreate2(dataset, "number", H5T_NATIVE_INT, scalar, H5P_DEFAULT, H5P_DEFAULT));
    H5(H5Awrite(label, H5T_NATIVE_INT, &table));
    H5(H5Aclose(label));
    H5(H5Sclose(scalar));
    H5(H5Pclose(creation));
    H5(H5Sclose(space));
    return dataset;
}

/* Writes, or reads and checks, the columns of `owner`. */
static void transfer(hid_t dataset, bool write, int table, int owner, int version)
{
    int top = write ? first_row() : 0, left = owner % ranks * COLUMNS_PER_RANK;
    hsize_t start[] = {top, left}, count[] = {ROWS - 2 * top, COLUMNS_PER_RANK};
    int cells = count[0] * count[1], *values = (int *) allocate(cells * sizeof *values);
    hid_t memory = H5(H5Screate_simple(2, count, NULL)), place = H5(H5Dget_space(dataset));
    hid_t how = H5(H5Pcreate(H5P_DATASET_XFER));
    H5(H5Sselect_hyperslab(place, H5S_SELECT_SET, start, NULL, count, NULL));
    H5(H5Pset_dxpl_mpio(how, form->independent ? H5FD_MPIO_INDEPENDENT : H5FD_MPIO_COLLECTIVE));
    if (!write)
        H5(H5Dread(dataset, H5T_NATIVE_INT, memory, place, how, values));
    for (int i = 0; i < cells; i++) {
        int row = top + i / COLUMNS_PER_RANK, column = left + i % COLUMNS_PER_RANK;
        int expected = cell(table, row, column, version);
        if (write)
            values[i] = expected;
        else if (values[i] != expected)
            fail("table %d at (%d, %d) is %d, not %d", table, row, column, values[i], expected);
    }
    if (write)
        H5(H5Dwrite(dataset, H5T_NATIVE_INT, memory, place, how, values));
    H5(H5Pclose(how));
    H5(H5Sclose(place));
    H5(H5Sclose(memory));
    free(values);
    MPI_Barrier(MPI_COMM_WORLD);
}

int main(int argc, char **argv)
{
    start(argc, 2, "hdf5 FILE FORM");
    for (form = forms; form->name && strcmp(form->name, argv[2]) != 0;)
        form++;
    if (!form->name)
        fail("no form is named %s", argv[2]);
    hid_t access = H5(H5Pcreate(H5P_FILE_ACCESS));
    H5(H5Pset_fapl_mpio(access, MPI_COMM_WORLD, MPI_INFO_NULL));
    H5(H5Pset_all_coll_metadata_ops(access, form->collective_metadata));
    H5(H5Pset_coll_metadata_write(access, form->collective_metadata));

    hid_t file = H5(H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, access));
    for (int table = 0; table < form->tables; table++) {
        hid_t dataset = create_table(file, table);
        for (int version = 0; version < 2; version++) {
            transfer(dataset, true, table, rank + version, version);
            transfer(dataset, false, table, rank + version + 1, version);
        }
        H5(H5Dclose(dataset));
    }
    H5(H5Fclose(file));

    file = H5(H5Fopen(argv[1], H5F_ACC_RDONLY, access));
    for (int table = 0; table < form->tables; table++) {
        hid_t dataset = H5(H5Dopen2(file, table_name(table), H5P_DEFAULT));
        transfer(dataset, false, table, rank, 1);
        H5(H5Dclose(dataset));
    }
    H5(H5Fclose(file));
    H5(H5Pclose(access));
    return finish();
}
