/* Does to one file what a script says, and reports each rank's first error instead of failing.
 * A line is a rank, or -1 for all, and a step:
 *   open, open-to-read, close, sync, barrier, resize SIZE
 *   write OFFSET LENGTH VERSION     independent; `read` checks what it gets
 *   share OFFSET LENGTH VERSION     collective, with the ranks taking turns at small pieces
 *   mark TEXT                       appends a line to the file `marks`
 *   die MICROSECONDS                has this rank killed after that long, whatever it is doing
 *   tick MICROSECONDS               interrupts this rank with a signal, again and again
 *   delete, chdir DIRECTORY         MPI_File_delete of the file's name; chdir()
 *   truncate SIZE                   truncate() of the file's name, without its prefix
 *   name NAME                       goes on with another file
 *   alone                           has this rank open files by itself from now on
 *   pause MICROSECONDS              sleeps
 *   exit, abort                     end the job without MPI_Finalize
 *   handler                         sets an error handler that reports `handled`
 *   run COMMAND                     through the shell */
#include "support.h"

#include <signal.h>
#include <time.h>
#include <unistd.h>

enum { PIECE = 1000 };

static MPI_File file = MPI_FILE_NULL;
static MPI_Comm openers = MPI_COMM_WORLD;
static char name[8192];
static int first_error = MPI_SUCCESS;

static bool note(const char *step, int code)
{
    if (code != MPI_SUCCESS && first_error == MPI_SUCCESS) {
        first_error = code;
        report("failed", step);
        report_result(code);
    }
    return code == MPI_SUCCESS;
}

static void on_signal(int number)
{
    (void) number;
}

static void on_error(MPI_File *failed, int *code, ...)
{
    (void) failed;
    report("handled", class_name(*code));
}

static void send_later(int number, long microseconds, bool repeat)
{
    timer_t timer;
    struct timespec delay = {microseconds / 1000000, microseconds % 1000000 * 1000 + 1};
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = number};
    struct itimerspec times = {.it_value = delay, .it_interval = repeat ? delay : (struct timespec) {0}};
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &times, NULL) == 0);
}

static int share(long offset, long length, int version)
{
    MPI_Datatype piece, filetype;
    uint8_t *bytes = allocate(length);
    long mine = 0;
    for (long at = rank * PIECE; at < length; at += ranks * PIECE) {
        long size = length - at < PIECE ? length - at : PIECE;
        fill(bytes + mine, offset + at, size, version);
        mine += size;
    }
    MPI_Type_contiguous(PIECE, MPI_BYTE, &piece);
    MPI_Type_create_resized(piece, 0, ranks * PIECE, &filetype);
    MPI_Type_commit(&filetype);
    MUST(MPI_File_set_view(file, offset + rank * PIECE, MPI_BYTE, filetype, "native", MPI_INFO_NULL));
    int code = MPI_File_write_all(file, bytes, mine, MPI_BYTE, MPI_STATUS_IGNORE);
    MUST(MPI_File_set_view(file, 0, MPI_BYTE, MPI_BYTE, "native", MPI_INFO_NULL));
    MPI_Type_free(&filetype);
    MPI_Type_free(&piece);
    free(bytes);
    return code;
}

static int transfer(bool writes, long offset, long length, int version)
{
    uint8_t *bytes = allocate(length);
    int code;
    if (writes) {
        fill(bytes, offset, length, version);
        code = MPI_File_write_at(file, offset, bytes, length, MPI_BYTE, MPI_STATUS_IGNORE);
    } else {
        code = MPI_File_read_at(file, offset, bytes, length, MPI_BYTE, MPI_STATUS_IGNORE);
        if (code == MPI_SUCCESS)
            verify(bytes, offset, length, version);
    }
    free(bytes);
    return code;
}

static int open_as(int mode)
{
    MPI_Info info;
    MPI_Info_create(&info);
    MPI_Info_set(info, "cb_buffer_size", "1048576");
    int code = MPI_File_open(openers, name, mode, info, &file);
    MPI_Info_free(&info);
    return code;
}

static int take(const char *step, const char *rest)
{
    long first = 0, length = 0;
    int version = 0;
    sscanf(rest, "%ld %ld %d", &first, &length, &version);
#define IS(word) (strcmp(step, word) == 0)
    if (IS("open"))
        return open_as(MPI_MODE_CREATE | MPI_MODE_RDWR);
    if (IS("open-to-read"))
        return open_as(MPI_MODE_RDONLY);
    if (IS("close"))
        return MPI_File_close(&file);
    if (IS("sync"))
        return MPI_File_sync(file);
    if (IS("barrier"))
        return MPI_Barrier(MPI_COMM_WORLD);
    if (IS("delete"))
        return MPI_File_delete(name, MPI_INFO_NULL);
    if (IS("resize"))
        return MPI_File_set_size(file, first);
    if (IS("write") || IS("read"))
        return transfer(IS("write"), first, length, version);
    if (IS("share"))
        return share(first, length, version);
    if (IS("mark")) {
        FILE *marks = fopen("marks", "a");
        CHECK(marks != NULL && fputs(rest, marks) >= 0 && fclose(marks) == 0);
    } else if (IS("chdir")) {
        char directory[4096];
        CHECK(sscanf(rest, "%4095s", directory) == 1 && chdir(directory) == 0);
    } else if (IS("truncate")) {
        CHECK(truncate(strchr(name, ':') + 1, first) == 0);
    } else if (IS("name")) {
        CHECK(sscanf(rest, "%8191s", name) == 1);
    } else if (IS("alone")) {
        openers = MPI_COMM_SELF;
    } else if (IS("pause")) {
        nanosleep(&(struct timespec) {first / 1000000, first % 1000000 * 1000}, NULL);
    } else if (IS("exit")) {
        exit(EXIT_SUCCESS);
    } else if (IS("abort")) {
        MPI_Abort(MPI_COMM_WORLD, 3);
    } else if (IS("die")) {
        send_later(SIGKILL, first, false);
    } else if (IS("tick")) {
        CHECK(sigaction(SIGALRM, &(struct sigaction) {.sa_handler = on_signal}, NULL) == 0);
        send_later(SIGALRM, first, true);
    } else if (IS("handler")) {
        MPI_Errhandler handler;
        MUST(MPI_File_create_errhandler(on_error, &handler));
        MUST(MPI_File_set_errhandler(file, handler));
        MUST(MPI_Errhandler_free(&handler));
    } else {
        CHECK(IS("run") && system(rest) == 0);
    }
    return MPI_SUCCESS;
}

int main(int argc, char **argv)
{
    char line[8192], step[32];
    int who, used;
    start(argc, 2, "scripted SCRIPT FILE");
    FILE *script = fopen(argv[1], "r");
    CHECK(script != NULL);
    snprintf(name, sizeof name, "%s", argv[2]);
    while (fgets(line, sizeof line, script)) {
        CHECK(sscanf(line, "%d %31s %n", &who, step, &used) == 2);
        bool mine = who < 0 || who == rank;
        if (mine && !note(step, take(step, line + used)) && file == MPI_FILE_NULL)
            break;
    }
    if (first_error == MPI_SUCCESS)
        report_result(MPI_SUCCESS);
    return finish();
}
