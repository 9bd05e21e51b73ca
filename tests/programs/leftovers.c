/* Uses two files at once, and checks that the last close leaves the process with the threads and
 * descriptors that it had before the first open. */
#include "support.h"

#include <dirent.h>
#include <time.h>
#include <unistd.h>

/* Lists the entries of a directory under /proc, by their targets if they are links. Sockets are
 * left out: MPI opens them as it goes, and the driver has none. */
static int list(const char *path, char *text, size_t size)
{
    int count = 0;
    DIR *directory = opendir(path);
    CHECK(directory != NULL);
    *text = '\0';
    for (struct dirent *entry; (entry = readdir(directory));) {
        char target[256] = "";
        bool is_link = readlinkat(dirfd(directory), entry->d_name, target, sizeof target - 1) > 0;
        if (entry->d_name[0] == '.' || strncmp(target, "socket:", 7) == 0)
            continue;
        size_t used = strlen(text);
        CHECK(snprintf(text + used, size - used, " %s", is_link ? target : entry->d_name) > 0);
        count++;
    }
    closedir(directory);
    return count;
}

static void expect_entries(const char *path, int expected)
{
    char text[768];
    /* A thread stays listed for a moment after it has been joined. */
    for (int tries = 0; list(path, text, sizeof text) != expected; tries++) {
        if (tries == 500)
            fail("%s had %d entries before the first open, and now has:%s", path, expected, text);
        nanosleep(&(struct timespec) {.tv_nsec = 10000000}, NULL);
    }
}

static MPI_File open_and_use(const char *name, int version)
{
    MPI_File file = open_file(name, MPI_MODE_CREATE | MPI_MODE_RDWR);
    set_striped_view(file);
    write_share(file, version);
    verify_share(file, version);
    return file;
}

int main(int argc, char **argv)
{
    char text[768];
    start(argc, 2, "leftovers FILE OTHER-FILE");
    int threads = list("/proc/self/task", text, sizeof text);
    int descriptors = list("/proc/self/fd", text, sizeof text);
    /* The second round shows that the driver starts again after it has wound down. */
    for (int version = 0; version < 6; version += 3) {
        MPI_File first = open_and_use(argv[1], version);
        MPI_File second = open_and_use(argv[2], version + 1);
        verify_share(first, version);
        MUST(MPI_File_close(&first));
        write_share(second, version + 2);
        verify_share(second, version + 2);
        MUST(MPI_File_close(&second));
        expect_entries("/proc/self/task", threads);
        expect_entries("/proc/self/fd", descriptors);
    }
    return finish();
}
