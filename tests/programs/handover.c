/* One job's part in handing a file to the next: it writes one version of the pieces, or checks
 * them. An open that fails is reported, and is no failure of the program. */
#include "support.h"

#include "pieces.h"

int main(int argc, char **argv)
{
    MPI_File file;
    start(argc, 3, "handover FILE write|read VERSION");
    bool writes = strcmp(argv[2], "write") == 0;
    int mode = writes ? MPI_MODE_CREATE | MPI_MODE_WRONLY : MPI_MODE_RDONLY;
    int code = MPI_File_open(MPI_COMM_WORLD, argv[1], mode, MPI_INFO_NULL, &file);
    report_result(code);
    if (code != MPI_SUCCESS) {
        MPI_Finalize();
        return EXIT_SUCCESS;
    }
    if (writes)
        write_pieces(file, rank, ranks, atoi(argv[3]));
    else
        verify_pieces(file, atoi(argv[3]));
    MUST(MPI_File_close(&file));
    return finish();
}
