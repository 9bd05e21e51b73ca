/* Uses one file through two opens with barriers alone between them, as PnetCDF does: one by all
 * ranks, and one by each rank alone. It leaves version 0 of the pieces. */
#include "support.h"

#include "pieces.h"

static void write_whole(MPI_File file, int version)
{
    enum { SIZE = PIECE * PIECES };
    uint8_t *share = allocate(SIZE);
    int length = 0;
    for (int offset = rank * PIECE; offset < SIZE; offset += ranks * PIECE, length += PIECE)
        fill(share + length, offset, PIECE, version);
    MPI_Datatype piece, turns;
    MPI_Type_contiguous(PIECE, MPI_BYTE, &piece);
    MPI_Type_create_resized(piece, 0, ranks * PIECE, &turns);
    MPI_Type_commit(&turns);
    MUST(MPI_File_set_view(file, rank * PIECE, MPI_BYTE, turns, "native", MPI_INFO_NULL));
    MUST(MPI_File_write_all(file, share, length, MPI_BYTE, MPI_STATUS_IGNORE));
    MUST(MPI_File_set_view(file, 0, MPI_BYTE, MPI_BYTE, "native", MPI_INFO_NULL));
    MPI_Type_free(&turns);
    MPI_Type_free(&piece);
    free(share);
    MPI_Barrier(MPI_COMM_WORLD);
}

static void write_alone(MPI_File file, int version)
{
    write_pieces(file, rank, ranks, version);
    MPI_Barrier(MPI_COMM_WORLD);
}

static void expect(MPI_File file, int version)
{
    verify_pieces(file, version);
    MPI_Barrier(MPI_COMM_WORLD);
}

static void cut(MPI_File file, MPI_File other)
{
    MPI_Offset size;
    MUST(MPI_File_set_size(file, PIECE));
    MPI_Barrier(MPI_COMM_WORLD);
    MUST(MPI_File_get_size(other, &size));
    CHECK(size == PIECE);
    MPI_Barrier(MPI_COMM_WORLD);
}

int main(int argc, char **argv)
{
    start(argc, 2, "mixed FILE together-first|alone-first");
    bool together_first = strcmp(argv[2], "together-first") == 0;
    MPI_File first = open_on(together_first ? MPI_COMM_WORLD : MPI_COMM_SELF, argv[1]);
    write_alone(first, 6);
    MPI_File second = open_on(together_first ? MPI_COMM_SELF : MPI_COMM_WORLD, argv[1]);
    MPI_File together = together_first ? first : second, alone = together_first ? second : first;
    MPI_Barrier(MPI_COMM_WORLD);
    expect(second, 6);
    expect(first, 6);

    write_whole(together, 5);
    expect(alone, 5);
    expect(together, 5);
    write_alone(alone, 4);
    expect(together, 4);
    expect(alone, 4);
    write_whole(together, 3);
    cut(alone, together);
    write_alone(alone, 2);
    cut(together, alone);

    /* The older write must not be the last to reach the file. */
    write_whole(together, 1);
    write_alone(alone, 0);
    MUST(MPI_File_close(&alone));
    MUST(MPI_File_close(&together));
    return finish();
}
