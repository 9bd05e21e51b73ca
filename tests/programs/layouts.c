/* Opens a file with hints, and reports its striping. The ranks then write it in one collective
 * call, taking turns at STEP bytes until each has had COUNT turns, and read it back in this open
 * and in another. Each writes the first PIECE bytes of its turn. */
#include "support.h"

static int64_t piece, step, count;

static void report_striping(MPI_File file)
{
    static const char *const keys[] = {"striping_unit", "striping_factor",
                                       "romio_lustre_start_iodevice", "slacache_hdd_stripe",
                                       "slacache_hdd_servers"};
    char all[MPI_MAX_INFO_VAL] = "";
    MPI_Info info;
    MUST(MPI_File_get_info(file, &info));
    for (size_t i = 0; i < sizeof keys / sizeof *keys; i++) {
        char value[32] = "none";
        int found;
        MPI_Info_get(info, keys[i], sizeof value - 1, value, &found);
        strcat(strcat(all, i > 0 ? " " : ""), value);
    }
    MPI_Info_free(&info);
    report("striping", all);
}

static void set_view(MPI_File file, MPI_Info info)
{
    MPI_Datatype block, filetype;
    MPI_Type_contiguous(piece, MPI_BYTE, &block);
    MPI_Type_create_resized(block, 0, ranks * step, &filetype);
    MPI_Type_commit(&filetype);
    MUST(MPI_File_set_view(file, rank * step, MPI_BYTE, filetype, "native", info));
    MPI_Type_free(&filetype);
    MPI_Type_free(&block);
}

static void read_back(MPI_File file)
{
    uint8_t *bytes = allocate(piece * count);
    MUST(MPI_File_read_at_all(file, 0, bytes, piece * count, MPI_BYTE, MPI_STATUS_IGNORE));
    for (int i = 0; i < count; i++)
        verify(bytes + i * piece, (i * ranks + rank) * step, piece, 0);
    free(bytes);
}

int main(int argc, char **argv)
{
    start(argc, 4, "layouts FILE PIECE STEP COUNT [HINT=VALUE]...");
    piece = atoi(argv[2]);
    step = atoi(argv[3]);
    count = atoi(argv[4]);
    MPI_Info hints = MPI_INFO_NULL;
    if (argc > 5)
        MPI_Info_create(&hints);
    for (int i = 5; i < argc; i++) {
        char *key = strtok(argv[i], "=");
        MPI_Info_set(hints, key, strtok(NULL, ""));
    }
    MPI_File file;
    MUST(MPI_File_open(MPI_COMM_WORLD, argv[1], MPI_MODE_CREATE | MPI_MODE_RDWR, hints, &file));
    /* Libraries pass the open's hints again here, which must not hide what the file really has. */
    set_view(file, hints);
    report_striping(file);

    uint8_t *bytes = allocate(piece * count);
    for (int i = 0; i < count; i++)
        fill(bytes + i * piece, (i * ranks + rank) * step, piece, 0);
    MUST(MPI_File_write_at_all(file, 0, bytes, piece * count, MPI_BYTE, MPI_STATUS_IGNORE));
    free(bytes);
    MPI_Barrier(MPI_COMM_WORLD);
    read_back(file);
    MUST(MPI_File_close(&file));

    file = open_file(argv[1], MPI_MODE_RDONLY);
    set_view(file, MPI_INFO_NULL);
    read_back(file);
    MUST(MPI_File_close(&file));
    return finish();
}
