/* One rank's part in a run: its extents, and the buffer that holds all of them at once. */
#include "bench.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

void workload_add(struct workload *work, struct extent extent)
{
    if (work->extent_count == work->extent_capacity) {
        work->extent_capacity = 2 * work->extent_capacity + 64;
        work->extents = reallocate(work->extents, work->extent_capacity, sizeof extent);
    }
    work->extents[work->extent_count++] = extent;
}

struct extent *workload_append(struct workload *work, int64_t file_offset, int64_t length)
{
    workload_add(work, (struct extent){file_offset, work->buffer_bytes, length, false});
    work->buffer_bytes += length;
    return &work->extents[work->extent_count - 1];
}

int64_t workload_bytes(const struct workload *work)
{
    int64_t bytes = work->read_back ? workload_bytes(work->read_back) : 0;
    for (int64_t i = 0; i < work->extent_count; i++)
        bytes += work->extents[i].length;
    return bytes;
}

void workload_prepare(struct workload *work, uint64_t seed)
{
    if (work->read_back)
        workload_prepare(work->read_back, seed);
    if (!work->buffer) {
        /* On a page, as IOR's is. FUSE cuts a call of 1 MiB from any other address in two. */
        int64_t page = sysconf(_SC_PAGESIZE);
        work->allocation = reallocate(NULL, work->buffer_bytes + page, 1);
        work->buffer = work->allocation + -(uintptr_t)work->allocation % (uintptr_t)page;
    }
    memset(work->buffer, UNTOUCHED, (size_t)work->buffer_bytes);
    if (work->reads)
        return;
    for (int64_t i = 0; i < work->extent_count; i++) {
        struct extent extent = work->extents[i];
        data_fill(work->buffer + extent.buffer_offset,
                  extent.superseded ? data_earlier_seed(seed) : seed, extent.file_offset,
                  extent.length);
    }
}

bool workload_check_buffer(struct workload *work, uint64_t seed)
{
    for (int64_t i = 0; i < work->extent_count; i++) {
        struct extent extent = work->extents[i];
        unsigned char *bytes = work->buffer + extent.buffer_offset;
        if (!data_matches(bytes, seed, extent.file_offset, extent.length))
            return false;
        memset(bytes, UNTOUCHED, (size_t)extent.length);
    }
    /* With the extents wiped, anything else in the buffer was put where it does not belong. */
    if (work->buffer[0] == UNTOUCHED &&
        memcmp(work->buffer, work->buffer + 1, (size_t)work->buffer_bytes - 1) == 0)
        return true;
    fprintf(stderr, "slacache-bench: rank %d: a read changed memory outside its datatype\n", rank);
    return false;
}

MPI_Datatype workload_bytes_type(int64_t bytes)
{
    MPI_Datatype type;
    MPI_Type_contiguous((int)bytes, MPI_BYTE, &type);
    MPI_Type_commit(&type);
    return type;
}
