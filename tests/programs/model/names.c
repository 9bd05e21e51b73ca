#define _POSIX_C_SOURCE 200809L
#include "names.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>

#include "draw.h"
#include "file.h"
#include "image.h"

static bool is_chosen(void)
{
    return run.rank == draw(0, run.ranks - 1);
}

static bool all_meet(bool has_file)
{
    MPI_Barrier(MPI_COMM_WORLD);
    return has_file;
}

/* The file moves between its first name, another beside that, and one in a directory of its own. */
static bool rename_file(void)
{
    static char first[PATH_MAX], name[PATH_MAX + 16];
    char old[sizeof name], directory[sizeof name];
    int prefix = run.home - run.name;
    if (!*first)
        snprintf(first, sizeof first, "%s", run.name);
    snprintf(old, sizeof old, "%s", run.home);
    snprintf(directory, sizeof directory, "%s.d", first + prefix);
    snprintf(name, sizeof name, "%s%s", first, DRAW_FROM(((const char *[]) {"", ".moved", ".d/moved"})));
    run.name = name;
    run.home = name + prefix;
    if (is_chosen()) {
        doing("rename to %s", run.home);
        if ((mkdir(directory, 0777) != 0 && errno != EEXIST) || rename(old, run.home) != 0)
            fail("%s", strerror(errno));
    }
    return all_meet(true);
}

static bool delete_file(void)
{
    /* Only a job that is still draining notices a deletion that bypasses the driver. */
    bool is_plain = run.background && chance(40);
    if (is_chosen()) {
        doing(is_plain ? "remove" : "MPI_File_delete");
        if (!is_plain)
            MUST(MPI_File_delete(run.name, MPI_INFO_NULL));
        else if (remove(run.home) != 0)
            fail("%s", strerror(errno));
    }
    image_resize(0);
    return all_meet(false);
}

/* One rank or all, each in an open of its own. */
static bool read_alone(void)
{
    bool by_all = chance(40);
    if (is_chosen() || by_all) {
        MPI_File alone;
        MPI_Offset size;
        doing("a read of the whole file through MPI_COMM_SELF");
        MUST(MPI_File_open(MPI_COMM_SELF, run.name, MPI_MODE_RDONLY, MPI_INFO_NULL, &alone));
        MUST(MPI_File_get_size(alone, &size));
        expect_equal("the size", size, image_size());
        uint8_t *bytes = reallocate(NULL, size);
        MUST(MPI_File_read_at(alone, 0, bytes, size, MPI_BYTE, MPI_STATUS_IGNORE));
        image_compare(0, bytes, size);
        free(bytes);
        MUST(MPI_File_close(&alone));
    }
    return all_meet(true);
}

static bool pause_then_act(void)
{
    /* A drain may then be at any of its steps. */
    nanosleep(&(struct timespec) {.tv_nsec = chance(50) ? 0 : 1000 * draw_scaled(60000)}, NULL);
    int64_t kind = draw(0, 99);
    if (kind < 50)
        return kind < 35 ? rename_file() : delete_file();
    return kind < 70 && !run.never_alone ? read_alone() : true;
}

void step_while_closed(void)
{
    file_reopen_after(pause_then_act);
}
