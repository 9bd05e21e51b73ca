/* IOR's shared-file pattern: rank i works in the i-th share of the file, and a pass touches each
 * offset of the share exactly once. */
#include "bench.h"

#include <inttypes.h>

enum { SEQUENTIAL, RANDOM };

static int64_t request = 8 << 10, total = 128 << 20, order = SEQUENTIAL, passes = 1;
static bool reads, collective;

static const struct option options[] = {
    {"--request", OPTION_SIZE, &request, "bytes a call", 1, 1 << 30, NULL},
    {"--total", OPTION_SIZE, &total, "size of the file", 1, INT64_C(1) << 50, NULL},
    {"--order", OPTION_CHOICE, &order, "within a rank's share", .choices = "sequential|random"},
    {"--passes", OPTION_COUNT, &passes, "times through the file", 1, 100000, NULL},
    {"--read", OPTION_FLAG, &reads, .help = "read instead of writing"},
    {"--collective", OPTION_FLAG, &collective, .help = "make collective calls"},
    {0}};

/* Permutes the places in the file, and leaves those in the buffer in order. */
static void shuffle(struct extent *extents, int64_t count, uint64_t seed)
{
    for (int64_t last = count - 1; last > 0; last--) {
        uint64_t chosen = data_mix(seed + (uint64_t)last) % (uint64_t)(last + 1);
        int64_t offset = extents[chosen].file_offset;
        extents[chosen].file_offset = extents[last].file_offset;
        extents[last].file_offset = offset;
    }
}

static void plan(struct workload *work, uint64_t seed)
{
    if (total % (request * ranks) != 0)
        refuse("--total %" PRId64 " does not split into whole requests of %" PRId64
               " bytes on %d ranks; use a multiple of %" PRId64,
               total, request, ranks, request * ranks);
    int64_t share = total / ranks, requests = share / request;
    work->reads = reads;
    work->file_bytes = total;
    for (int64_t pass = 0; pass < passes; pass++) {
        for (int64_t i = 0; i < requests; i++)
            workload_append(work, rank * share + i * request, request)->superseded =
                pass < passes - 1;
        if (order == RANDOM)
            shuffle(work->extents + pass * requests, requests,
                    data_mix(data_mix(seed) + (uint64_t)(pass * ranks + rank)));
    }
}

static void run(const struct workload *work, MPI_File file, MPI_Info hints)
{
    (void)hints;
    for (int64_t i = 0; i < work->extent_count; i++)
        workload_transfer(work, file, collective, work->extents[i].file_offset,
                          work->extents[i].buffer_offset, (int)request, MPI_BYTE);
}

const struct pattern ior_pattern = {"ior", "each rank in its own share of one file", options, plan,
                                    run};
