/* Uses the shared pointer of a file whose name is unusual, or stops leading to it. It runs in an
 * empty directory, and leaves it empty unless the driver leaves something behind. */
#include "support.h"

#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

enum { CREATE = MPI_MODE_CREATE | MPI_MODE_RDWR, LONGEST_NAME = 255 };

static const char *prefix;

#define BY_RANK_0(action)                                                                          \
    (MPI_Barrier(MPI_COMM_WORLD), CHECK(rank > 0 || !(action)), MPI_Barrier(MPI_COMM_WORLD))

static const char *prefixed(const char *path)
{
    static char name[2 * PATH_MAX];
    snprintf(name, sizeof name, "%s%s", prefix, path);
    return name;
}

/* The ranks write their numbers through the shared pointer in turn, from `first` to before `end`. */
static void append_ranks(MPI_File file, int first, int end)
{
    for (int turn = first; turn < end; turn++) {
        if (turn == rank)
            MUST(MPI_File_write_shared(file, &rank, 1, MPI_INT, MPI_STATUS_IGNORE));
        MPI_Barrier(MPI_COMM_WORLD);
    }
}

static void expect_ranks(const char *path)
{
    FILE *home = fopen(path, "rb");
    int number;
    CHECK(home != NULL);
    for (int expected = 0; expected < ranks; expected++)
        CHECK(fread(&number, sizeof number, 1, home) == 1 && number == expected);
    CHECK(fgetc(home) == EOF);
    fclose(home);
}

static void use_and_delete(const char *path)
{
    MPI_File file = open_file(prefixed(path), CREATE);
    append_ranks(file, 0, ranks);
    MUST(MPI_File_close(&file));
    expect_ranks(path);
    BY_RANK_0((MUST(MPI_File_delete(prefixed(path), MPI_INFO_NULL)), 0));
    file = open_file(prefixed(path), CREATE | MPI_MODE_EXCL | MPI_MODE_DELETE_ON_CLOSE);
    append_ranks(file, 0, ranks);
    MUST(MPI_File_sync(file));
    MUST(MPI_File_close(&file));
    CHECK(access(path, F_OK) != 0);
}

static void colons(void)
{
    BY_RANK_0(mkdir("run:1", 0700));
    use_and_delete("at-12:30:00");
    use_and_delete("run:1/a:b");
    BY_RANK_0(rmdir("run:1"));
}

static const char *longest_name(void)
{
    static char name[LONGEST_NAME + 1];
    return memset(name, 'n', LONGEST_NAME);
}

/* The longest name, and then a path that is as long as one can be. */
static void long_names(void)
{
    char path[PATH_MAX];
    use_and_delete(longest_name());
    CHECK(getcwd(path, sizeof path) != NULL);
    size_t start = strlen(path);
    while (strlen(path) + LONGEST_NAME + 2 < PATH_MAX) {
        strncat(strcat(path, "/"), longest_name(), 200);
        BY_RANK_0(mkdir(path, 0700));
    }
    strcat(path, "/");
    strncat(path, longest_name(), PATH_MAX - 1 - strlen(path));
    use_and_delete(path);
    for (char *slash; (slash = strrchr(path, '/')) > path + start;) {
        *slash = '\0';
        BY_RANK_0(rmdir(path));
    }
}

/* The directory's own path is longer than any that a system call takes. */
static void deep_directory(void)
{
    enum { DEPTH = PATH_MAX / LONGEST_NAME + 2 };
    for (int depth = 0; depth < DEPTH; depth++) {
        BY_RANK_0(mkdir(longest_name(), 0700));
        CHECK(chdir(longest_name()) == 0);
    }
    use_and_delete("data");
    MPI_File file = open_file(prefixed("data"), CREATE | MPI_MODE_DELETE_ON_CLOSE);
    for (int depth = 0; depth < DEPTH; depth++) {
        CHECK(chdir("..") == 0);
        if (depth == 0) {
            append_ranks(file, 0, ranks);
            MUST(MPI_File_close(&file));
        }
        BY_RANK_0(rmdir(longest_name()));
    }
}

/* Only rank 0 has used the pointer when the ranks move, and the directory is renamed. */
static void moves(int mode)
{
    BY_RANK_0(mkdir("old", 0700) || mkdir("other", 0700));
    CHECK(chdir("old") == 0);
    MPI_File file = open_file(prefixed("data"), CREATE | mode);
    append_ranks(file, 0, 1);
    CHECK(chdir("../other") == 0);
    BY_RANK_0(rename("../old", "../new") || rename("../new/data", "../new/moved"));
    /* These take the names that the file had. */
    BY_RANK_0(mkdir("../old", 0700) || fclose(fopen("../old/data", "w")));
    BY_RANK_0(fclose(fopen("data", "w")));
    append_ranks(file, 1, ranks);
    MUST(MPI_File_close(&file));
    CHECK(chdir("..") == 0);
    if (mode != MPI_MODE_DELETE_ON_CLOSE) {
        expect_ranks("new/moved");
        BY_RANK_0(unlink("new/moved"));
    }
    BY_RANK_0(unlink("old/data") || unlink("other/data"));
    BY_RANK_0(rmdir("old") || rmdir("new") || rmdir("other"));
}

static void unclosed(void)
{
    append_ranks(open_file(prefixed("data"), CREATE), 0, ranks);
    BY_RANK_0(rename("data", "../unclosed"));
}

int main(int argc, char **argv)
{
    static const char usage[] = "names DIRECTORY PREFIX colons|long|deep|moves|delete|unclosed";
    start(argc, 3, usage);
    CHECK(chdir(argv[1]) == 0);
    prefix = argv[2];
    if (strcmp(argv[3], "colons") == 0)
        colons();
    else if (strcmp(argv[3], "long") == 0)
        long_names();
    else if (strcmp(argv[3], "deep") == 0)
        deep_directory();
    else if (strcmp(argv[3], "moves") == 0)
        moves(0);
    else if (strcmp(argv[3], "delete") == 0)
        moves(MPI_MODE_DELETE_ON_CLOSE);
    else if (strcmp(argv[3], "unclosed") == 0)
        unclosed();
    else
        fail("usage: %s", usage);
    return finish();
}
