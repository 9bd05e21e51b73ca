#include "../support.h"

#include "perform.h"

#include <inttypes.h>
#include <limits.h>
#include <time.h>

#include "image.h"

static const Script *script;
/* The file takes these names in turn, from the first. */
static char names[2][PATH_MAX];
static const char *name;
static bool exists;
static MPI_File files[OPENS];
/* The step under way. */
static int current;

static _Noreturn void fail_step(const char *why)
{
    script_print_step(script, current, stderr);
    fail("seed %" PRIu64 ": %s", script->config.seed, why);
}

static void succeed(int code)
{
    char text[MPI_MAX_ERROR_STRING];
    int length;
    if (code == MPI_SUCCESS)
        return;
    MPI_Error_string(code, text, &length);
    fail_step(text);
}

static void open_with_hints(Open open, bool drains)
{
    MPI_Info info;
    MPI_Info_create(&info);
    for (int i = 0; i < script->config.hint_count; i++)
        MPI_Info_set(info, script->config.hints[i].key, script->config.hints[i].value);
    if (drains)
        MPI_Info_set(info, "slacache_drain", "sync");
    /* ROMIO's own drivers rewrite the gaps in a strided write. That undoes a neighbour's contiguous
     * write, which takes no lock, and leaves old buffer contents in holes. */
    if (strncmp(name, "slacache:", strlen("slacache:")) != 0) {
        MPI_Info_set(info, "romio_ds_write", "disable");
        MPI_Info_set(info, "romio_cb_write", "disable");
    }
    MPI_Comm comm = open == SHARED ? MPI_COMM_WORLD : MPI_COMM_SELF;
    int mode = MPI_MODE_RDWR | (exists ? 0 : MPI_MODE_CREATE | MPI_MODE_EXCL);
    exists = true;
    succeed(MPI_File_open(comm, name, mode, info, &files[open]));
    MPI_Info_free(&info);
}

static void set_view(MPI_File file, View view)
{
    MPI_Datatype piece, filetype = MPI_BYTE;
    if (is_strided(view)) {
        MPI_Type_contiguous(view.piece, MPI_BYTE, &piece);
        MPI_Type_create_resized(piece, 0, view.period, &filetype);
        MPI_Type_commit(&filetype);
        MPI_Type_free(&piece);
    }
    succeed(MPI_File_set_view(file, view.displacement, MPI_BYTE, filetype, "native", MPI_INFO_NULL));
    if (is_strided(view))
        MPI_Type_free(&filetype);
}

static void transfer(const Step *step, uint8_t *data)
{
    MPI_File file = files[step->open];
    MPI_Offset at = step->request.position;
    int length = step->request.length, count;
    MPI_Status status;
    MPI_Request pending;
    if (step->nonblocking && step->action == WRITE)
        succeed((step->collective ? MPI_File_iwrite_at_all : MPI_File_iwrite_at)(
            file, at, data, length, MPI_BYTE, &pending));
    else if (step->nonblocking)
        succeed((step->collective ? MPI_File_iread_at_all : MPI_File_iread_at)(
            file, at, data, length, MPI_BYTE, &pending));
    else if (step->action == WRITE)
        succeed((step->collective ? MPI_File_write_at_all : MPI_File_write_at)(
            file, at, data, length, MPI_BYTE, &status));
    else
        succeed((step->collective ? MPI_File_read_at_all : MPI_File_read_at)(
            file, at, data, length, MPI_BYTE, &status));
    if (step->nonblocking)
        succeed(MPI_Wait(&pending, &status));
    MPI_Get_count(&status, MPI_BYTE, &count);
    /* ROMIO leaves the status of an empty request unset. */
    if (length > 0 && count != length)
        fail_step("the status does not count all bytes");
}

static bool has_message_from(int peer)
{
    int has = false;
    if (peer != NOBODY)
        succeed(MPI_Iprobe(peer, 0, MPI_COMM_WORLD, &has, MPI_STATUS_IGNORE));
    return has;
}

static void write_or_read(const Step *step)
{
    uint8_t *data = allocate(step->request.length + 1);
    if (step->open == PRIVATE)
        set_view(files[PRIVATE], step->request.view);
    if (step->action == WRITE) {
        if (step->rewrites)
            image_fill(data, current, true);
        for (int i = 0; i < step->rewrites && !has_message_from(step->peer); i++)
            transfer(step, data);
        image_fill(data, current, false);
        transfer(step, data);
    } else {
        /* So that a hole which the read leaves alone does not pass for zeros. */
        memset(data, 0xee, step->request.length);
        transfer(step, data);
        if (!image_matches(data, step->request, current))
            fail_step("the read found a wrong byte");
    }
    free(data);
}

/* The message holds the version of the image in which the taker will find the bytes. */
static void hand_over(const Step *step)
{
    int version = current;
    if (rank == step->rank)
        succeed(MPI_Send(&version, 1, MPI_INT, step->peer, 0, MPI_COMM_WORLD));
    else
        succeed(MPI_Recv(&version, 1, MPI_INT, step->rank, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE));
    if (version != current)
        fail_step("the ranks have drawn different scripts");
}

/* Ranks that are ahead may have made the file larger than this one knows. */
static void check_size(const Step *step)
{
    char why[80];
    MPI_Offset size;
    succeed(MPI_File_get_size(files[step->open], &size));
    snprintf(why, sizeof why, "the size is %" PRId64 ", and never exceeds %" PRId64, (int64_t) size,
             script->largest_size);
    if (size < step->value || size > script->largest_size)
        fail_step(why);
}

static void sync_file(Open open)
{
    succeed(MPI_File_sync(files[open]));
    /* This visibility promises only what MPI does, which takes a sync of each open. */
    if (open == SHARED && script->config.sync_visibility && files[PRIVATE] != MPI_FILE_NULL)
        succeed(MPI_File_sync(files[PRIVATE]));
}

static void rename_file(int by)
{
    const char *old = name;
    name = names[name == names[0]];
    MPI_Barrier(MPI_COMM_WORLD);
    if (rank == by && rename(strchr(old, ':') + 1, strchr(name, ':') + 1) != 0)
        fail_step("the file cannot be renamed");
    MPI_Barrier(MPI_COMM_WORLD);
}

static void delete_file(int by)
{
    MPI_Barrier(MPI_COMM_WORLD);
    if (rank == by)
        succeed(MPI_File_delete(name, MPI_INFO_NULL));
    MPI_Barrier(MPI_COMM_WORLD);
    exists = false;
    image_reset(script);
}

static void perform_step(const Step *step)
{
    switch (step->action) {
    case WRITE:
    case READ:
        write_or_read(step);
        break;
    case HAND_OVER:
        hand_over(step);
        break;
    case GET_SIZE:
        check_size(step);
        break;
    case SET_SIZE:
        succeed(MPI_File_set_size(files[step->open], step->value));
        break;
    case SET_VIEW:
        set_view(files[step->open], step->request.view);
        break;
    case SET_ATOMICITY:
        succeed(MPI_File_set_atomicity(files[step->open], step->value));
        break;
    case SYNC:
        sync_file(step->open);
        break;
    case OPEN:
        open_with_hints(step->open, false);
        break;
    case CLOSE:
        succeed(MPI_File_close(&files[step->open]));
        break;
    case RENAME:
        rename_file(step->value);
        break;
    case DELETE:
        delete_file(step->value);
        break;
    case PAUSE:
        nanosleep(&(struct timespec) {.tv_nsec = step->value * 1000000}, NULL);
        break;
    }
}

void perform(const Script *new_script, const char *new_name)
{
    /* Each file that includes support.h has its own copy. */
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    script = new_script;
    snprintf(names[0], sizeof names[0], "%s", new_name);
    snprintf(names[1], sizeof names[1], "%s.moved", new_name);
    name = names[0];
    exists = false;
    files[SHARED] = files[PRIVATE] = MPI_FILE_NULL;
    image_reset(script);
    for (int index = 0; index < script->count; index++) {
        const Step *step = &script->steps[index];
        current = index;
        if (step->rank == rank || step->rank == ALL_RANKS ||
            (step->action == HAND_OVER && step->peer == rank))
            perform_step(step);
        if (step->action == WRITE)
            image_apply(index);
    }
    if (name != names[0])
        rename_file(0);
    if (script->config.defers) {
        open_with_hints(SHARED, true);
        succeed(MPI_File_close(&files[SHARED]));
    }
}
