/* One collective write of small pieces with gaps, through an open for writing alone, under a value
 * of romio_ds_write. */
#include "support.h"

enum { PIECE = 100, PIECES = 4000 };

int main(int argc, char **argv)
{
    start(argc, 2, "gaps FILE enable|disable|automatic");
    MPI_Info info;
    MPI_File file;
    MPI_Datatype filetype;
    int step = (ranks + 1) * PIECE, size = PIECES * step - PIECE;
    uint8_t *bytes = allocate(size);
    MPI_Info_create(&info);
    MPI_Info_set(info, "romio_ds_write", argv[2]);
    MUST(MPI_File_open(MPI_COMM_WORLD, argv[1], MPI_MODE_CREATE | MPI_MODE_WRONLY, info, &file));
    MPI_Type_vector(PIECES, PIECE, step, MPI_BYTE, &filetype);
    MPI_Type_commit(&filetype);
    MUST(MPI_File_set_view(file, rank * PIECE, MPI_BYTE, filetype, "native", MPI_INFO_NULL));
    for (int piece = 0; piece < PIECES; piece++)
        fill(bytes + piece * PIECE, piece * step + rank * PIECE, PIECE, 0);
    MUST(MPI_File_write_all(file, bytes, PIECES * PIECE, MPI_BYTE, MPI_STATUS_IGNORE));
    MUST(MPI_File_close(&file));

    file = open_file(argv[1], MPI_MODE_RDONLY);
    MUST(MPI_File_read_at(file, 0, bytes, size, MPI_BYTE, MPI_STATUS_IGNORE));
    for (int at = 0; at < size; at++)
        CHECK(bytes[at] == (at % step < ranks * PIECE ? pattern(at, 0) : 0));
    MUST(MPI_File_close(&file));
    MPI_Type_free(&filetype);
    MPI_Info_free(&info);
    return finish();
}
