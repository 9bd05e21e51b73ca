/* Makes one call that ought to fail, and reports its error class and message on every rank. */
#include "support.h"

static const char usage[] = "errors read|write|create|create-new|delete|write-read-only FILE";

static int try_open(const char *name, int mode)
{
    MPI_File file;
    int code = MPI_File_open(MPI_COMM_WORLD, name, mode, MPI_INFO_NULL, &file);
    if (code == MPI_SUCCESS)
        MUST(MPI_File_close(&file));
    return code;
}

static int write_read_only(const char *name)
{
    MPI_File file = open_file(name, MPI_MODE_RDONLY);
    int code = MPI_File_write_at(file, rank, "x", 1, MPI_BYTE, MPI_STATUS_IGNORE);
    MUST(MPI_File_close(&file));
    return code;
}

static int attempt(const char *action, const char *name)
{
    if (strcmp(action, "read") == 0)
        return try_open(name, MPI_MODE_RDONLY);
    if (strcmp(action, "write") == 0)
        return try_open(name, MPI_MODE_RDWR);
    if (strcmp(action, "create") == 0)
        return try_open(name, MPI_MODE_RDWR | MPI_MODE_CREATE);
    if (strcmp(action, "create-new") == 0)
        return try_open(name, MPI_MODE_RDWR | MPI_MODE_CREATE | MPI_MODE_EXCL);
    if (strcmp(action, "delete") == 0)
        return MPI_File_delete(name, MPI_INFO_NULL);
    if (strcmp(action, "write-read-only") == 0)
        return write_read_only(name);
    fail("usage: %s", usage);
}

int main(int argc, char **argv)
{
    start(argc, 2, usage);
    report_result(attempt(argv[1], argv[2]));
    return finish();
}
