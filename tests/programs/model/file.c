/* Opens, closes, syncs and resizes the file, with drawn modes and hints. */
#include "file.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "draw.h"
#include "image.h"

File file;

typedef struct {
    MPI_Info info;
    char text[256];
} Hints;

static void hint(Hints *hints, const char *key, const char *value)
{
    size_t used = strlen(hints->text);
    MPI_Info_set(hints->info, key, value);
    snprintf(hints->text + used, sizeof hints->text - used, " %s=%s", key, value);
}

static Switch draw_switch(Hints *hints, const char *key)
{
    static const char *const names[] = {"automatic", "enable", "disable"};
    if (chance(40))
        return AUTOMATIC;
    Switch value = draw(AUTOMATIC, DISABLE);
    hint(hints, key, names[value]);
    return value;
}

static void draw_hints(Hints *hints, int mode)
{
    static const char *const buffer_sizes[] = {"16384", "50001", "262144", "1048576", "33554432"};
    static const char *const aggregators[] = {"1", "2", "3", "5"};
    if (chance(60))
        hint(hints, "cb_buffer_size", DRAW_FROM(buffer_sizes));
    if (chance(60))
        hint(hints, "cb_config_list", "*:*");
    if (chance(50))
        hint(hints, "cb_nodes", DRAW_FROM(aggregators));
    if (chance(20)) {
        /* When stock ROMIO defers a rank's open, it leaves that rank's pointer at 0 despite APPEND,
         * and under WRONLY cannot make the reads that its strided writes need. */
        if (run.stock && mode & (MPI_MODE_APPEND | MPI_MODE_WRONLY))
            hint(hints, "romio_cb_read", "enable");
        else
            hint(hints, "romio_no_indep_rw", "true");
        file.collective_reads = ENABLE;
        return;
    }
    file.collective_reads = draw_switch(hints, "romio_cb_read");
    draw_switch(hints, "romio_cb_write");
}

static void open_file(int mode, const char *mode_name, bool drain)
{
    Hints hints = {0};
    MPI_Info_create(&hints.info);
    draw_hints(&hints, mode);
    /* Keeps stock ROMIO from serving a collective write as independent ones: see carry_out. */
    if (run.stock)
        hint(&hints, "romio_cb_write", "enable");
    if (drain)
        hint(&hints, "slacache_drain", "sync");
    doing("MPI_File_open %s%s", mode_name, hints.text);
    MUST(MPI_File_open(MPI_COMM_WORLD, run.name, mode, hints.info, &file.handle));
    MPI_Info_free(&hints.info);

    /* ROMIO creates the shared pointer's side file at its first use. GlusterFS may refuse one of
     * two hosts that create a file at once, even without O_EXCL. */
    if (run.rank == 0)
        MUST(MPI_File_get_position_shared(file.handle, &(MPI_Offset) {0}));
    MPI_Barrier(MPI_COMM_WORLD);

    file.readable = !(mode & MPI_MODE_WRONLY);
    file.writable = !(mode & MPI_MODE_RDONLY);
    file.atomic = false;
    file.etype = (Element) {MPI_BYTE, 1};
    file.arrangement = IDENTICAL;
    file.shared_pointer = mode & MPI_MODE_APPEND ? image_size() : 0;
    for (int rank = 0; rank < run.ranks; rank++)
        file.views[rank] = (View) {0, layout_of_element(file.etype), file.shared_pointer};
}

static void close_file(void)
{
    doing("MPI_File_close");
    MUST(MPI_File_close(&file.handle));
    for (int rank = 0; rank < run.ranks; rank++)
        layout_free(&file.views[rank].filetype);
}

static bool is_drained_at_once(void)
{
    return !run.lazy && !run.background;
}

static void compare_home(const char *after, bool complete)
{
    int reader = draw(0, run.ranks - 1);
    MPI_Barrier(MPI_COMM_WORLD);
    if (complete && run.rank == reader) {
        doing("POSIX reads of the home file after %s", after);
        image_compare_home();
    }
    MPI_Barrier(MPI_COMM_WORLD);
}

void file_create(void)
{
    /* A failure only means that there was no old file; if one stays, the sizes will differ. */
    if (run.rank == 0)
        MPI_File_delete(run.name, MPI_INFO_NULL);
    MPI_Barrier(MPI_COMM_WORLD);
    open_file(MPI_MODE_CREATE | MPI_MODE_RDWR, "CREATE|RDWR", false);
}

void file_reopen_to_read(void)
{
    close_file();
    open_file(MPI_MODE_RDONLY, "RDONLY", false);
}

void file_finish(void)
{
    close_file();
    if (run.lazy) {
        open_file(MPI_MODE_RDWR, "RDWR", true);
        close_file();
    }
    compare_home("the last close", !run.background);
}

void file_fence(void)
{
    /* ROMIO refuses to sync a read-only file. */
    bool sync = run.sync_visibility && file.writable;
    if (sync)
        MUST(MPI_File_sync(file.handle));
    MPI_Barrier(MPI_COMM_WORLD);
    if (sync)
        MUST(MPI_File_sync(file.handle));
}

void file_reopen_after(bool (*meanwhile)(void))
{
    static const struct {
        int flags;
        const char *name;
    } modes[] = {
        {MPI_MODE_RDWR, "RDWR"},
        {MPI_MODE_RDWR, "RDWR"},
        {MPI_MODE_RDWR | MPI_MODE_CREATE, "CREATE|RDWR"},
        {MPI_MODE_RDWR | MPI_MODE_APPEND, "APPEND|RDWR"},
        {MPI_MODE_RDONLY, "RDONLY"},
        {MPI_MODE_RDONLY, "RDONLY"},
        {MPI_MODE_WRONLY, "WRONLY"},
        {MPI_MODE_WRONLY | MPI_MODE_APPEND, "APPEND|WRONLY"},
    };
    enum { CREATES = 2 };
    /* Only a file that is open both ways can show a stale read, so come back to that at once. */
    int mode = draw(0, file.readable && file.writable ? COUNT_OF(modes) - 1 : 3);
    close_file();
    compare_home("MPI_File_close", is_drained_at_once());
    if (meanwhile && !meanwhile())
        mode = CREATES;
    open_file(modes[mode].flags, modes[mode].name, false);
    if (chance(50))
        step_query();
}

void step_reopen(void)
{
    file_reopen_after(NULL);
}

void step_sync(void)
{
    doing("MPI_File_sync");
    MUST(MPI_File_sync(file.handle));
    compare_home("MPI_File_sync", is_drained_at_once());
}

void step_set_atomicity(void)
{
    int found;
    file.atomic = !file.atomic;
    doing("MPI_File_set_atomicity %d", file.atomic);
    MUST(MPI_File_set_atomicity(file.handle, file.atomic));
    MUST(MPI_File_get_atomicity(file.handle, &found));
    expect_equal("the atomicity", found, file.atomic);
}

static int64_t draw_size(void)
{
    if (chance(8))
        return 0;
    if (image_is_nearly_full())
        return draw(0, image_size());
    int64_t change = draw_scaled(IMAGE_LIMIT / 2);
    return least(IMAGE_LIMIT, most(0, image_size() + (chance(55) ? -change : change)));
}

void step_set_size(void)
{
    int64_t size = draw_size();
    doing("MPI_File_set_size from %" PRId64 " to %" PRId64, image_size(), size);
    MUST(MPI_File_set_size(file.handle, size));
    image_resize(size);
}

void step_preallocate(void)
{
    int64_t size = draw_size();
    doing("MPI_File_preallocate %" PRId64 " with size %" PRId64, size, image_size());
    MUST(MPI_File_preallocate(file.handle, size));
    image_resize(most(size, image_size()));
}
