/* The file as other programs see it: made before a run and checked after one, both untimed.
 * Each rank takes an equal share of the bytes. */
#include "bench.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { CHUNK = 8 << 20 };

/* What a check reads from: `file` unless that is null, else `descriptor`. */
struct source {
    const char *name;
    MPI_File file;
    int descriptor;
};

static int64_t smaller(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static int64_t share_start(int64_t bytes, int of_rank)
{
    return of_rank == ranks ? bytes : bytes / ranks * of_rank;
}

static _Noreturn void die_of_errno(const char *action, const char *path)
{
    die("rank %d: cannot %s %s: %s", rank, action, path, strerror(errno));
}

const char *home_path(const char *name)
{
    size_t prefix = strcspn(name, ":/");
    return name[prefix] == ':' ? name + prefix + 1 : name;
}

/* The file's size as rank 0 sees it, or -1 if it is missing. */
static int64_t agreed_size(const char *path)
{
    enum { MISSING = -1, IRREGULAR = -2 };
    int64_t size = MISSING;
    struct stat status;
    if (rank == 0 && stat(path, &status) == 0)
        size = S_ISREG(status.st_mode) ? status.st_size : IRREGULAR;
    MPI_Bcast(&size, 1, MPI_INT64_T, 0, MPI_COMM_WORLD);
    if (size == IRREGULAR)
        refuse("%s is not a regular file", path);
    return size;
}

void home_remove(const char *name)
{
    /* Through MPI, so that a driver also drops what it holds of the file. */
    if (agreed_size(home_path(name)) >= 0 && rank == 0)
        require(MPI_File_delete(name, MPI_INFO_NULL), "MPI_File_delete");
    MPI_Barrier(MPI_COMM_WORLD);
}

void home_create(const char *name, int64_t bytes, uint64_t seed)
{
    const char *path = home_path(name);
    /* GlusterFS may refuse one of two hosts that create a file at once. */
    int descriptor = rank == 0 ? open(path, O_WRONLY | O_CREAT, 0666) : -1;
    if (rank == 0 && (descriptor < 0 || ftruncate(descriptor, bytes) != 0))
        die_of_errno("create", path);
    MPI_Barrier(MPI_COMM_WORLD);
    if (rank != 0 && (descriptor = open(path, O_WRONLY)) < 0)
        die_of_errno("open", path);

    unsigned char *chunk = reallocate(NULL, CHUNK, 1);
    int64_t end = share_start(bytes, rank + 1);
    for (int64_t offset = share_start(bytes, rank); offset < end;) {
        int64_t length = smaller(CHUNK, end - offset);
        data_fill(chunk, seed, offset, length);
        ssize_t written = pwrite(descriptor, chunk, (size_t)length, offset);
        if (written < 0 && errno != EINTR)
            die_of_errno("write", path);
        offset += written > 0 ? written : 0;
    }
    free(chunk);
    if (fsync(descriptor) != 0 || close(descriptor) != 0)
        die_of_errno("write", path);
    MPI_Barrier(MPI_COMM_WORLD);
}

void home_create_through_mpi(const char *name, MPI_Info hints, int64_t bytes, uint64_t seed)
{
    MPI_File file;
    require(MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_WRONLY | MPI_MODE_CREATE, hints, &file),
            "MPI_File_open");
    unsigned char *chunk = reallocate(NULL, CHUNK, 1);
    int64_t end = share_start(bytes, rank + 1);
    for (int64_t offset = share_start(bytes, rank); offset < end; offset += CHUNK) {
        int length = (int)smaller(CHUNK, end - offset);
        data_fill(chunk, seed, offset, length);
        require(MPI_File_write_at(file, offset, chunk, length, MPI_BYTE, MPI_STATUS_IGNORE),
                "MPI_File_write_at");
    }
    free(chunk);
    require(MPI_File_sync(file), "MPI_File_sync");
    require(MPI_File_close(&file), "MPI_File_close");
}

static int64_t size_through_mpi(const char *name, MPI_Info hints)
{
    MPI_File file;
    MPI_Offset size;
    require(MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_RDONLY, hints, &file), "MPI_File_open");
    require(MPI_File_get_size(file, &size), "MPI_File_get_size");
    require(MPI_File_close(&file), "MPI_File_close");
    return size;
}

void home_require_input(const char *name, MPI_Info hints, int64_t bytes)
{
    const char *path = home_path(name);
    int64_t size = agreed_size(path);
    if (size < 0)
        refuse("%s: no such file; add --create, or make it first with --create-only", path);
    if (hints != MPI_INFO_NULL)
        size = size_through_mpi(name, hints);
    if (size < bytes)
        refuse("%s holds %" PRId64 " bytes and this pattern reads %" PRId64 "; add --create",
               path, size, bytes);
}

/* Returns how many bytes arrived, which is at least one. */
static int64_t read_some(struct source source, unsigned char *bytes, int64_t offset, int length)
{
    int count;
    if (source.file != MPI_FILE_NULL) {
        MPI_Status status;
        require(MPI_File_read_at(source.file, offset, bytes, length, MPI_BYTE, &status),
                "MPI_File_read_at");
        MPI_Get_count(&status, MPI_BYTE, &count);
    } else {
        while ((count = (int)pread(source.descriptor, bytes, (size_t)length, offset)) < 0)
            if (errno != EINTR)
                die_of_errno("read", source.name);
    }
    if (count <= 0)
        die("rank %d: %s ends at byte %" PRId64 ", short of its size", rank, source.name, offset);
    return count;
}

/* Bytes that the pattern skips must still hold what was there before the run, if anything was. */
static bool chunk_matches(const struct workload *work, const unsigned char *bytes, uint64_t seed,
                          int64_t offset, int64_t length)
{
    if (work->period == 0)
        return data_matches(bytes, seed, offset, length);
    for (int64_t done = 0, run; done < length; done += run) {
        int64_t phase = (offset + done) % work->period;
        bool covered = phase < work->covered;
        run = smaller((covered ? work->covered : work->period) - phase, length - done);
        bool written = covered &&
                       !(work->is_left_out && work->is_left_out((offset + done) / work->period));
        if (!written && work->new_file)
            continue;
        if (!data_matches(bytes + done, written ? seed : data_earlier_seed(seed), offset + done,
                          run))
            return false;
    }
    return true;
}

static bool check(struct source source, int64_t size, const struct workload *work, uint64_t seed)
{
    if (size != work->file_bytes) {
        fprintf(stderr, "slacache-bench: rank %d: %s holds %" PRId64 " bytes, not %" PRId64 "\n",
                rank, source.name, size, work->file_bytes);
        return false;
    }
    unsigned char *chunk = reallocate(NULL, CHUNK, 1);
    bool good = true;
    int64_t end = share_start(size, rank + 1);
    for (int64_t offset = share_start(size, rank); good && offset < end;) {
        int64_t length = read_some(source, chunk, offset, (int)smaller(CHUNK, end - offset));
        good = chunk_matches(work, chunk, seed, offset, length);
        offset += length;
    }
    free(chunk);
    return good;
}

bool home_check(const char *name, const struct workload *work, uint64_t seed)
{
    const char *path = home_path(name);
    struct source source = {path, MPI_FILE_NULL, open(path, O_RDONLY)};
    struct stat status;
    if (source.descriptor < 0 || fstat(source.descriptor, &status) != 0)
        die_of_errno("open", path);
    bool good = check(source, status.st_size, work, seed);
    close(source.descriptor);
    return good;
}

bool home_check_through_mpi(const char *name, MPI_Info hints, const struct workload *work,
                            uint64_t seed)
{
    struct source source = {name, MPI_FILE_NULL, -1};
    MPI_Offset size;
    require(MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_RDONLY, hints, &source.file),
            "MPI_File_open");
    require(MPI_File_get_size(source.file, &size), "MPI_File_get_size");
    bool good = check(source, size, work, seed);
    require(MPI_File_close(&source.file), "MPI_File_close");
    return good;
}
