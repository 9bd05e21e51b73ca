/* A file of small pieces that several writers take turns at. Include support.h first. */
#ifndef PIECES_H
#define PIECES_H

/* No piece is aligned, so every block has two writers or more. */
enum { PIECE = 3001, PIECES = 240, SCATTER = 77 };

/* Writes this writer's pieces in scattered order. The turns move on with the version. */
static inline void write_pieces(MPI_File file, int writer, int writers, int version)
{
    uint8_t piece[PIECE];
    for (int turn = 0; turn < PIECES; turn++) {
        int index = turn * SCATTER % PIECES;
        if ((index + version) % writers != writer)
            continue;
        fill(piece, index * PIECE, PIECE, version);
        MUST(MPI_File_write_at(file, index * PIECE, piece, PIECE, MPI_BYTE, MPI_STATUS_IGNORE));
    }
}

/* Reads every writer's pieces, one at a time so that a cache keeps them. */
static inline void verify_pieces(MPI_File file, int version)
{
    MPI_Offset size;
    MUST(MPI_File_get_size(file, &size));
    CHECK(size == PIECES * PIECE);
    for (int turn = 0; turn < PIECES; turn++) {
        uint8_t piece[PIECE] = {0};
        int offset = turn * SCATTER % PIECES * PIECE;
        MUST(MPI_File_read_at(file, offset, piece, PIECE, MPI_BYTE, MPI_STATUS_IGNORE));
        verify(piece, offset, PIECE, version);
    }
}

static inline MPI_File open_on(MPI_Comm comm, const char *name)
{
    MPI_File file;
    MUST(MPI_File_open(comm, name, MPI_MODE_CREATE | MPI_MODE_RDWR, MPI_INFO_NULL, &file));
    return file;
}

#endif
