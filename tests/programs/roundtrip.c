/* Opens a file with the given hints and reports the result and the hints in force. If the open
 * succeeds, each rank writes its share and reads it back. */
#include "support.h"

static const char usage[] = "roundtrip FILE [--delete-on-close] [--no-close] [[RANK:]KEY=VALUE]...";

static void add_hint(MPI_Info info, char *word)
{
    char *key;
    long only = strtol(word, &key, 10);
    if (key != word && (*key++ != ':' || only != rank))
        return;
    char *equals = strchr(key, '=');
    if (!equals)
        fail("usage: %s", usage);
    *equals = '\0';
    MPI_Info_set(info, key, equals + 1);
}

static void report_hints(MPI_File file)
{
    MPI_Info info;
    int count, found;
    MUST(MPI_File_get_info(file, &info));
    MPI_Info_get_nkeys(info, &count);
    for (int i = 0; i < count; i++) {
        char key[MPI_MAX_INFO_KEY + 1], value[MPI_MAX_INFO_VAL + 1];
        MPI_Info_get_nthkey(info, i, key);
        MPI_Info_get(info, key, MPI_MAX_INFO_VAL, value, &found);
        report(key, value);
    }
    MPI_Info_free(&info);
}

int main(int argc, char **argv)
{
    MPI_File file;
    MPI_Info info;
    int mode = MPI_MODE_CREATE | MPI_MODE_RDWR;
    bool closes = true;
    start(argc, 1, usage);
    MPI_Info_create(&info);
    for (int i = 2; i < argc; i++) {
        if (strcmp(argv[i], "--delete-on-close") == 0)
            mode |= MPI_MODE_DELETE_ON_CLOSE;
        else if (strcmp(argv[i], "--no-close") == 0)
            closes = false;
        else
            add_hint(info, argv[i]);
    }

    int code = MPI_File_open(MPI_COMM_WORLD, argv[1], mode, info, &file);
    MPI_Info_free(&info);
    report_result(code);
    if (code != MPI_SUCCESS) {
        MPI_Finalize();
        return EXIT_SUCCESS;
    }
    report_hints(file);
    set_striped_view(file);
    write_share(file, 0);
    if (closes) {
        verify_share(file, 0);
        MUST(MPI_File_close(&file));
    }
    return finish();
}
