/* Opens a file read-only and closes it again. */
#include "support.h"

int main(int argc, char **argv)
{
    MPI_File file;
    start(argc, 1, "reopen FILE");
    MUST(MPI_File_open(MPI_COMM_WORLD, argv[1], MPI_MODE_RDONLY, MPI_INFO_NULL, &file));
    MUST(MPI_File_close(&file));
    return finish();
}
