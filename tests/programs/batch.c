/* Writes and reads several open files, and reports what that took of the things that a batch system
 * limits. Each file gets MIB from every rank: the first half in one interleaved collective call, the
 * rest in scattered independent ones. Other ranks read it back, and the shared pointer is used.
 *   alone      each rank opens files of its own
 *   crowd      after the opens, the program takes nearly all the address space that is left
 *   tighten    after the opens, it sets a limit on address space just above what it has
 *   isolate    before the opens, rank 2 moves to a network namespace of its own */
#define _GNU_SOURCE
#include "support.h"

#include <dirent.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>

enum { MIB = 1 << 20, PIECE = 1 << 14, LEFT_FREE = 48 * MIB };

static MPI_Comm openers = MPI_COMM_WORLD;
static int place, sharers;

/* The value of `key` in a status file, or NULL if its thread has ended. */
static const char *status(const char *path, const char *key)
{
    static char line[256];
    bool found = false;
    FILE *file = fopen(path, "r");
    while (file && !found && fgets(line, sizeof line, file))
        found = strncmp(line, key, strlen(key)) == 0;
    if (file)
        fclose(file);
    line[strcspn(line, "\n")] = '\0';
    return found ? line + strlen(key) + 1 : NULL;
}

static long own_bytes(const char *key)
{
    return atol(status("/proc/self/status", key)) << 10;
}

static void report_number(const char *key, long value)
{
    char text[32];
    snprintf(text, sizeof text, "%ld", value);
    report(key, text);
}

/* Each helper thread's cores, with a space after each list. */
static void report_helpers(void)
{
    char path[300], all[1024] = "";
    DIR *threads = opendir("/proc/self/task");
    for (struct dirent *thread; (thread = readdir(threads));) {
        snprintf(path, sizeof path, "/proc/self/task/%s/status", thread->d_name);
        const char *value = status(path, "Name:");
        if (value && strncmp(value, "sla-", 4) == 0 && (value = status(path, "Cpus_allowed_list:")))
            snprintf(all + strlen(all), sizeof all - strlen(all), "%s ", value);
    }
    closedir(threads);
    report("helper_cores", all);
    report("own_cores", status("/proc/self/status", "Cpus_allowed_list:"));
}

static void report_memory(MPI_File file)
{
    char value[MPI_MAX_INFO_VAL + 1];
    int found;
    MPI_Info info;
    MUST(MPI_File_get_info(file, &info));
    MPI_Info_get(info, "slacache_memory", MPI_MAX_INFO_VAL, value, &found);
    report("memory", found ? value : "none");
    MPI_Info_free(&info);
}

/* Moves the first half of the part of the rank `shift` places on, which is `half` bytes. */
static void interleaved(MPI_File file, bool writes, int shift, uint8_t *bytes, long half, int version)
{
    MPI_Datatype piece, filetype;
    long first = (place + shift) % sharers * PIECE;
    MPI_Type_contiguous(PIECE, MPI_BYTE, &piece);
    MPI_Type_create_resized(piece, 0, sharers * PIECE, &filetype);
    MPI_Type_commit(&filetype);
    MUST(MPI_File_set_view(file, first, MPI_BYTE, filetype, "native", MPI_INFO_NULL));
    for (long at = 0; writes && at < half; at += PIECE)
        fill(bytes + at, first + at * sharers, PIECE, version);
    if (writes)
        MUST(MPI_File_write_all(file, bytes, half, MPI_BYTE, MPI_STATUS_IGNORE));
    else
        MUST(MPI_File_read_all(file, bytes, half, MPI_BYTE, MPI_STATUS_IGNORE));
    for (long at = 0; !writes && at < half; at += PIECE)
        verify(bytes + at, first + at * sharers, PIECE, version);
    MUST(MPI_File_set_view(file, 0, MPI_BYTE, MPI_BYTE, "native", MPI_INFO_NULL));
    MPI_Type_free(&filetype);
    MPI_Type_free(&piece);
}

/* Likewise the second half. */
static void scattered(MPI_File file, bool writes, int shift, uint8_t *bytes, long half, int version)
{
    for (long turn = 0, pieces = half / PIECE; turn < pieces; turn++) {
        long at = ((pieces + turn * 389 % pieces) * sharers + (place + shift) % sharers) * PIECE;
        if (writes) {
            fill(bytes, at, PIECE, version);
            MUST(MPI_File_write_at(file, at, bytes, PIECE, MPI_BYTE, MPI_STATUS_IGNORE));
        } else {
            MUST(MPI_File_read_at(file, at, bytes, PIECE, MPI_BYTE, MPI_STATUS_IGNORE));
            verify(bytes, at, PIECE, version);
        }
    }
}

static void use_shared_pointer(MPI_File file)
{
    MPI_Offset position;
    char byte;
    MUST(MPI_File_read_shared(file, &byte, 1, MPI_BYTE, MPI_STATUS_IGNORE));
    MPI_Barrier(openers);
    MUST(MPI_File_get_position_shared(file, &position));
    CHECK(position == sharers);
}

static void isolate(void)
{
    /* MPI connects two ranks at their first message. */
    for (int step = 1; step < ranks; step++)
        MPI_Sendrecv(NULL, 0, MPI_BYTE, (rank + step) % ranks, 0, NULL, 0, MPI_BYTE,
                     (rank + ranks - step) % ranks, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    CHECK(rank != 2 || unshare(CLONE_NEWNET) == 0);
}

static void squeeze(const char *how)
{
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_AS, &limit) == 0);
    if (strcmp(how, "crowd") == 0) {
        size_t size = limit.rlim_cur - own_bytes("VmSize:") - LEFT_FREE;
        CHECK(mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
    } else if (strcmp(how, "tighten") == 0) {
        limit.rlim_cur = own_bytes("VmSize:") + LEFT_FREE;
        CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
    }
}

int main(int argc, char **argv)
{
    start(argc, 3, "batch STEM FILES MIB [alone|crowd|tighten|isolate]");
    int count = atoi(argv[2]);
    long half = atol(argv[3]) * MIB / 2;
    const char *option = argc > 4 ? argv[4] : "";
    if (strcmp(option, "alone") == 0)
        openers = MPI_COMM_SELF;
    if (strcmp(option, "isolate") == 0)
        isolate();
    MPI_Comm_rank(openers, &place);
    MPI_Comm_size(openers, &sharers);

    MPI_File *files = (MPI_File *) allocate(count * sizeof *files);
    uint8_t *bytes = allocate(half);
    long before = own_bytes("VmSize:");
    for (int i = 0; i < count; i++) {
        char name[4096];
        snprintf(name, sizeof name, "%s.%d", argv[1], (rank - place) * count + i);
        MUST(MPI_File_open(openers, name, MPI_MODE_CREATE | MPI_MODE_RDWR, MPI_INFO_NULL, &files[i]));
    }
    report_number("mapped_by_opens", own_bytes("VmSize:") - before);
    report_memory(files[0]);
    squeeze(option);
    for (int i = 0; i < count; i++) {
        interleaved(files[i], true, 0, bytes, half, i);
        scattered(files[i], true, 0, bytes, half, i);
    }
    MPI_Barrier(openers);
    for (int i = 0; i < count; i++) {
        scattered(files[i], false, 1, bytes, half, i);
        interleaved(files[i], false, 2, bytes, half, i);
        use_shared_pointer(files[i]);
        /* The cache is full by now, and must leave room for these. */
        scattered(files[i], true, 3, bytes, half, i);
    }
    report_helpers();
    for (int i = 0; i < count; i++)
        MUST(MPI_File_close(&files[i]));
    report_number("peak_resident", own_bytes("VmHWM:"));
    report_number("peak_mapped", own_bytes("VmPeak:"));
    free(bytes);
    free(files);
    return finish();
}
