/* What MPI keeps for an open file beside its data: error handlers, handles, hints, the view and the
 * pointers. It takes two ranks or more. */
#include "support.h"

#include <time.h>

#define FAILS(call, class) (expect((call), class, #call))

static const char *name;
static int handled, handled_class;
static MPI_File handled_file;

static void handler(MPI_File *file, int *code, ...)
{
    handled++;
    handled_file = *file;
    MPI_Error_class(*code, &handled_class);
    if (handled_class == MPI_ERR_UNSUPPORTED_OPERATION)
        *code = MPI_SUCCESS;
}

/* The call's error has also gone to the handler, once. */
static void expect(int code, int expected, const char *call)
{
    int class;
    MPI_Error_class(code, &class);
    if (class != expected || handled != 1 || handled_class != class)
        fail("%s: class %d for %d, and %d calls of the handler", call, class, expected, handled);
    handled = 0;
}

static bool message_has(int code, const char *words)
{
    char text[MPI_MAX_ERROR_STRING];
    MPI_Error_string(code, text, &(int) {0});
    return strstr(text, words) != NULL;
}

static void errors_reach_the_handlers(void)
{
    MPI_Errhandler own, found;
    MPI_File file;
    MPI_Datatype loose;
    MPI_File_create_errhandler(handler, &own);
    MPI_File_set_errhandler(MPI_FILE_NULL, own);
    int code = MPI_File_open(MPI_COMM_WORLD, "absent", MPI_MODE_RDONLY, MPI_INFO_NULL, &file);
    FAILS(code, MPI_ERR_NO_SUCH_FILE);
    CHECK(handled_file == MPI_FILE_NULL && file == MPI_FILE_NULL && message_has(code, "absent"));
    FAILS(MPI_File_delete("absent", MPI_INFO_NULL), MPI_ERR_NO_SUCH_FILE);
    FAILS(MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_CREATE, MPI_INFO_NULL, &file), MPI_ERR_AMODE);
    int mode = MPI_MODE_CREATE | (rank ? MPI_MODE_RDWR : MPI_MODE_WRONLY);
    FAILS(MPI_File_open(MPI_COMM_WORLD, name, mode, MPI_INFO_NULL, &file), MPI_ERR_NOT_SAME);

    file = open_file(name, MPI_MODE_CREATE | MPI_MODE_WRONLY);
    MPI_File_get_errhandler(file, &found);
    CHECK(found == own);
    MPI_Errhandler_free(&found);
    MPI_Type_contiguous(2, MPI_INT, &loose);
    int data[2] = {0};
    FAILS(MPI_File_read(file, data, 1, MPI_INT, MPI_STATUS_IGNORE), MPI_ERR_ACCESS);
    CHECK(handled_file == file);
    FAILS(MPI_File_write(file, data, -1, MPI_INT, MPI_STATUS_IGNORE), MPI_ERR_COUNT);
    FAILS(MPI_File_write(file, data, 1, loose, MPI_STATUS_IGNORE), MPI_ERR_TYPE);
    FAILS(MPI_File_write(file, data, 1, MPI_DATATYPE_NULL, MPI_STATUS_IGNORE), MPI_ERR_TYPE);
    FAILS(MPI_File_write_at(file, -1, data, 1, MPI_INT, MPI_STATUS_IGNORE), MPI_ERR_ARG);
    FAILS(MPI_File_write_all_end(file, data, MPI_STATUS_IGNORE), MPI_ERR_IO);
    FAILS(MPI_File_seek(file, -1, MPI_SEEK_CUR), MPI_ERR_ARG);
    FAILS(MPI_File_seek_shared(file, -1, MPI_SEEK_END), MPI_ERR_ARG);
    FAILS(MPI_File_set_size(file, rank), MPI_ERR_ARG);
    FAILS(MPI_File_set_view(file, 0, MPI_INT, MPI_SHORT, "native", MPI_INFO_NULL), MPI_ERR_ARG);
    FAILS(MPI_File_set_view(file, 0, MPI_INT, MPI_INT, "xdr", MPI_INFO_NULL),
          MPI_ERR_UNSUPPORTED_DATAREP);
    MPI_Type_free(&loose);
    MUST(MPI_File_close(&file));
    /* The call returns the code that its handler leaves. */
    file = open_file(name, MPI_MODE_WRONLY | MPI_MODE_SEQUENTIAL);
    CHECK(MPI_File_seek(file, 0, MPI_SEEK_SET) == MPI_SUCCESS && handled == 1);
    MUST(MPI_File_close(&file));
    MPI_File_set_errhandler(MPI_FILE_NULL, MPI_ERRORS_RETURN);
    MPI_Errhandler_free(&own);

    for (int i = 0; i < 3; i++) {
        MPI_Comm_get_errhandler(MPI_COMM_WORLD, &found);
        CHECK(found == MPI_ERRORS_ARE_FATAL);
        MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN);
        CHECK(MPI_Send(data, -1, MPI_INT, 0, 0, MPI_COMM_WORLD) != MPI_SUCCESS);
        MPI_Comm_set_errhandler(MPI_COMM_WORLD, found);
        MPI_Errhandler_free(&found);
    }
}

static bool shows(MPI_File file, const char *key, const char *expected)
{
    MPI_Info info;
    char value[MPI_MAX_INFO_VAL + 1] = "";
    MUST(MPI_File_get_info(file, &info));
    MPI_Info_get(info, key, MPI_MAX_INFO_VAL, value, &(int) {0});
    MPI_Info_free(&info);
    return strcmp(value, expected) == 0;
}

static void queries_give_what_was_set(void)
{
    MPI_Info info;
    MPI_File file;
    MPI_Info_create(&info);
    MPI_Info_set(info, "cb_buffer_size", "1048576");
    MPI_Info_set(info, "cb_nodes", "1");
    MPI_Info_set(info, "striping_unit", "65536");
    MPI_Info_set(info, "slacache_policy", "lfu");
    MUST(MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_RDWR, info, &file));
    file = MPI_File_f2c(MPI_File_c2f(file));
    CHECK(shows(file, "cb_buffer_size", "1048576") && shows(file, "cb_nodes", "1"));
    CHECK(shows(file, "striping_unit", "65536") && shows(file, "slacache_policy", "lfu"));
    MPI_Info_set(info, "romio_cb_write", "disable");
    MUST(MPI_File_set_info(file, info));
    CHECK(shows(file, "romio_cb_write", "disable"));
    MPI_Info_free(&info);

    int found;
    MPI_Group group, world;
    MUST(MPI_File_get_amode(file, &found));
    CHECK(found == MPI_MODE_RDWR);
    MUST(MPI_File_get_group(file, &group));
    MPI_Comm_group(MPI_COMM_WORLD, &world);
    MPI_Group_compare(group, world, &found);
    CHECK(found == MPI_IDENT);
    MPI_Group_free(&group), MPI_Group_free(&world);
    MUST(MPI_File_set_atomicity(file, 7));
    MUST(MPI_File_get_atomicity(file, &found));
    CHECK(found == 1);

    MPI_Datatype spaced, etype, filetype;
    MPI_Offset displacement;
    MPI_Aint lower, extent;
    char representation[MPI_MAX_DATAREP_STRING];
    MPI_Type_create_resized(MPI_LONG, 0, 24, &spaced);
    MPI_Type_commit(&spaced);
    MUST(MPI_File_set_view(file, 5, MPI_LONG, spaced, "external32", MPI_INFO_NULL));
    MPI_Type_free(&spaced);
    MUST(MPI_File_get_view(file, &displacement, &etype, &filetype, representation));
    MPI_Type_get_extent(filetype, &lower, &extent);
    CHECK(displacement == 5 && etype == MPI_LONG && extent == 24);
    CHECK(strcmp(representation, "external32") == 0);
    MUST(MPI_File_set_view(file, displacement, etype, filetype, representation, MPI_INFO_NULL));
    MPI_Type_free(&filetype);
    MUST(MPI_File_get_type_extent(file, MPI_LONG, &extent));
    CHECK(extent == 4);
    MUST(MPI_File_close(&file));
}

static void pause_on_rank_1(void)
{
    if (rank == 1)
        nanosleep(&(struct timespec) {.tv_nsec = 100000000}, NULL);
}

static void new_view_waits_for_a_late_use_of_the_shared_pointer(void)
{
    char found[5] = "";
    MPI_File file = open_file(name, MPI_MODE_RDWR);
    MUST(MPI_File_write_ordered(file, "ab", rank == 0 ? 2 : 0, MPI_CHAR, MPI_STATUS_IGNORE));
    pause_on_rank_1();
    if (rank == 1)
        MUST(MPI_File_write_shared(file, "cd", 2, MPI_CHAR, MPI_STATUS_IGNORE));
    MUST(MPI_File_set_view(file, 0, MPI_CHAR, MPI_CHAR, "native", MPI_INFO_NULL));
    MUST(MPI_File_read_at(file, 0, found, 4, MPI_CHAR, MPI_STATUS_IGNORE));
    CHECK(strcmp(found, "abcd") == 0);
    MUST(MPI_File_close(&file));
}

static void sequential_file_is_appended_to(void)
{
    MPI_Offset size;
    MPI_File file = open_file(name, MPI_MODE_WRONLY | MPI_MODE_APPEND | MPI_MODE_SEQUENTIAL);
    MUST(MPI_File_write_ordered(file, "e", 1, MPI_CHAR, MPI_STATUS_IGNORE));
    MUST(MPI_File_set_view(file, MPI_DISPLACEMENT_CURRENT, MPI_INT, MPI_INT, "native", MPI_INFO_NULL));
    MUST(MPI_File_write_shared(file, &rank, 1, MPI_INT, MPI_STATUS_IGNORE));
    MPI_Barrier(MPI_COMM_WORLD);
    MUST(MPI_File_get_size(file, &size));
    CHECK(size == 4 + 5 * ranks);
    MUST(MPI_File_close(&file));
}

/* With no barrier, which programs that were written for Open MPI can do without. */
static void sync_waits_for_all_ranks_where_the_mpis_own_does(void)
{
#ifdef OPEN_MPI
    char found = 0;
    MPI_File file = open_file(name, MPI_MODE_RDWR);
    pause_on_rank_1();
    if (rank == 1)
        MUST(MPI_File_write_at(file, 0, "z", 1, MPI_CHAR, MPI_STATUS_IGNORE));
    MUST(MPI_File_sync(file));
    MUST(MPI_File_read_at(file, 0, &found, 1, MPI_CHAR, MPI_STATUS_IGNORE));
    CHECK(found == 'z');
    MUST(MPI_File_close(&file));
#endif
}

int main(int argc, char **argv)
{
    start(argc, 1, "file_state FILE");
    name = argv[1];
    errors_reach_the_handlers();
    queries_give_what_was_set();
    new_view_waits_for_a_late_use_of_the_shared_pointer();
    sequential_file_is_appended_to();
    sync_waits_for_all_ranks_where_the_mpis_own_does();
    return finish();
}
