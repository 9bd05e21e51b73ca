/* The orders of access that break burst buffers. As in HDF5 and PnetCDF, barriers alone order the
 * steps, and nothing is synced. Every rank keeps the whole file's image to compare with. */
#include "support.h"

/* Neither is a multiple of a block, so the ranks' pieces share blocks. */
enum { PIECE = 5003, CHUNK = 70001, ROUNDS = 8 };

static MPI_File file;
static uint8_t *image;
static int64_t size;

/* Called by all ranks, and carried out by `writer`. */
static void write_by(int writer, int64_t offset, int length, int version)
{
    fill(image + offset, offset, length, version);
    if (offset + length > size)
        size = offset + length;
    if (rank == writer % ranks)
        MUST(MPI_File_write_at(file, offset, image + offset, length, MPI_BYTE, MPI_STATUS_IGNORE));
}

static void compare(const uint8_t *found, int64_t offset, int64_t length)
{
    for (int64_t i = 0; i < length; i++)
        if (found[i] != image[offset + i])
            fail("offset %lld is %d, not %d", (long long) (offset + i), found[i], image[offset + i]);
}

/* Between barriers, every rank reads the range alone and then together, and asks for the size. */
static void expect(int64_t offset, int length)
{
    MPI_Offset found_size;
    MPI_Barrier(MPI_COMM_WORLD);
    for (int together = 0; together < 2; together++) {
        uint8_t *found = allocate(length);
        MUST((together ? MPI_File_read_at_all : MPI_File_read_at)(file, offset, found, length,
                                                                  MPI_BYTE, MPI_STATUS_IGNORE));
        compare(found, offset, length);
        free(found);
    }
    MUST(MPI_File_get_size(file, &found_size));
    CHECK(found_size == size);
    MPI_Barrier(MPI_COMM_WORLD);
}

static void spanning_read(void)
{
    for (int round = 0; round < ROUNDS; round++) {
        for (int piece = 0; piece <= ranks + round; piece++)
            write_by(piece + round, piece * PIECE, PIECE, round);
        for (int piece = 0; piece < ranks; piece++)
            expect(piece * PIECE + PIECE / 2, PIECE);
    }
}

/* The second fill must also win over the first round's overwrites. */
static void fill_then_overwrite(void)
{
    for (int version = 0; version < 4; version += 2) {
        size = (int64_t) ranks * SHARE;
        fill(image, 0, size, version);
        set_striped_view(file);
        write_share(file, version);
        MUST(MPI_File_set_view(file, 0, MPI_BYTE, MPI_BYTE, "native", MPI_INFO_NULL));
        MPI_Barrier(MPI_COMM_WORLD);
        for (int piece = 0; piece < 5 * ROUNDS; piece++)
            write_by(piece, piece * CHUNK + version, PIECE, version + 1);
        expect(0, size);
    }
}

/* One rank fills each chunk; the next reads it, changes its middle and writes all of it back. */
static void chunk_handover(void)
{
    uint8_t *found = allocate(CHUNK);
    for (int chunk = 0; chunk < ROUNDS; chunk++)
        write_by(0, chunk * CHUNK, CHUNK, 0);
    for (int version = 1; version <= ranks; version++) {
        MPI_Barrier(MPI_COMM_WORLD);
        for (int chunk = 0; chunk < ROUNDS; chunk++) {
            int64_t start = chunk * CHUNK, changed = start + version * PIECE;
            bool mine = rank == (chunk + version) % ranks;
            if (mine) {
                MUST(MPI_File_read_at(file, start, found, CHUNK, MPI_BYTE, MPI_STATUS_IGNORE));
                compare(found, start, CHUNK);
            }
            fill(image + changed, changed, PIECE, version);
            if (mine)
                MUST(MPI_File_write_at(file, start, image + start, CHUNK, MPI_BYTE,
                                       MPI_STATUS_IGNORE));
        }
    }
    expect(0, size);
    free(found);
}

/* Records are appended, and each time another rank rewrites the header. Then the file is cut. */
static void header_and_records(void)
{
    enum { HEADER = 96 };
    for (int round = 0; round < ROUNDS; round++) {
        for (int writer = 0; writer < ranks; writer++)
            write_by(writer, HEADER + (round * ranks + writer) * PIECE, PIECE, round);
        write_by(round, 0, HEADER, round);
        expect(0, HEADER + PIECE);
    }
    write_by(1, size, PIECE, 0);
    MPI_Barrier(MPI_COMM_WORLD);
    size -= 3 * PIECE / 2;
    MUST(MPI_File_set_size(file, size));
    expect(0, size);
}

static void compare_home(const char *name)
{
    const char *colon = strchr(name, ':');
    uint8_t *found = allocate(size + 1);
    FILE *home = fopen(colon ? colon + 1 : name, "rb");
    CHECK(home != NULL && (int64_t) fread(found, 1, size + 1, home) == size);
    compare(found, 0, size);
    fclose(home);
    free(found);
}

int main(int argc, char **argv)
{
    static const char usage[] = "traps FILE spanning|fill|chunks|header";
    start(argc, 2, usage);
    CHECK(ranks >= 3 && ranks <= 8);
    image = allocate((size_t) ranks * SHARE);
    file = open_file(argv[1], MPI_MODE_CREATE | MPI_MODE_EXCL | MPI_MODE_RDWR);
    if (strcmp(argv[2], "spanning") == 0)
        spanning_read();
    else if (strcmp(argv[2], "fill") == 0)
        fill_then_overwrite();
    else if (strcmp(argv[2], "chunks") == 0)
        chunk_handover();
    else if (strcmp(argv[2], "header") == 0)
        header_and_records();
    else
        fail("usage: %s", usage);
    MUST(MPI_File_close(&file));
    MPI_Barrier(MPI_COMM_WORLD);
    compare_home(argv[1]);
    return finish();
}
