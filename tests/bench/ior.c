/* IOR's shared-file pattern: rank i works in the i-th share of the file, and a pass touches each
 * offset of the share exactly once. With several regions, the ranks share each of them so. */
#include "bench.h"

#include <inttypes.h>

enum { SEQUENTIAL, RANDOM };

static int64_t request = 8 << 10, total = 128 << 20, order = SEQUENTIAL, passes = 1;
static int64_t regions = 1, sparse = 1, in_a_row = 1, time_every, layout_seed;
static bool reads, collective, then_reads;

static const struct option options[] = {
    {"--request", OPTION_SIZE, &request, "bytes a call", 1, 1 << 30, NULL},
    {"--total", OPTION_SIZE, &total, "size of the file", 1, INT64_C(1) << 50, NULL},
    {"--order", OPTION_CHOICE, &order, "within a rank's share", .choices = "sequential|random"},
    {"--in-a-row", OPTION_COUNT, &in_a_row, "requests in order between random jumps", 1, 1 << 30,
     NULL},
    {"--layout-seed", OPTION_COUNT, &layout_seed, "unless 0, decides the order in place of --seed",
     0, INT64_MAX, NULL},
    {"--passes", OPTION_COUNT, &passes, "times through the file", 1, 100000, NULL},
    {"--regions", OPTION_COUNT, &regions, "equal parts, each with 4 times the last one's request",
     1, 16, NULL},
    {"--sparse", OPTION_COUNT, &sparse, "read one request in this many", 1, 1 << 20, NULL},
    {"--time-every", OPTION_SIZE, &time_every, "time the calls at multiples of this offset", 0,
     INT64_C(1) << 50, NULL},
    {"--read", OPTION_FLAG, &reads, .help = "read instead of writing"},
    {"--then-read", OPTION_FLAG, &then_reads, .help = "after writing, sync and read the next share"},
    {"--collective", OPTION_FLAG, &collective, .help = "make collective calls"},
    {0}};

/* Permutes the places in the file, and leaves those in the buffer in order. */
static void shuffle(struct extent *extents, int64_t count, uint64_t seed)
{
    for (int64_t last = count / in_a_row - 1; last > 0; last--) {
        int64_t chosen = (int64_t)(data_mix(seed + (uint64_t)last) % (uint64_t)(last + 1));
        struct extent *one = extents + chosen * in_a_row, *other = extents + last * in_a_row;
        for (int64_t i = 0; i < in_a_row; i++) {
            int64_t offset = one[i].file_offset;
            one[i].file_offset = other[i].file_offset;
            other[i].file_offset = offset;
        }
    }
}

/* Adds one pass over the share of rank `owner` in the `bytes` from `start`. */
static void plan_pass(struct workload *work, int owner, int64_t start, int64_t bytes, int64_t size,
                      bool superseded, uint64_t seed)
{
    if (bytes % product(product(size, ranks), sparse) != 0 || size > 1 << 30)
        refuse("--total %" PRId64 " does not split into whole requests of %" PRId64
               " bytes on %d ranks; use a multiple of %" PRId64,
               total, size, ranks, product(size * ranks * sparse, regions));
    int64_t share = bytes / ranks, requests = share / size / sparse;
    for (int64_t i = 0; i < requests; i++) {
        int64_t chosen = (int64_t)(data_mix(~seed + (uint64_t)i) % (uint64_t)sparse);
        int64_t offset = start + owner * share + (i * sparse + chosen) * size;
        workload_append(work, offset, size)->superseded = superseded;
    }
    if (order == RANDOM)
        shuffle(work->extents + work->extent_count - requests, requests, seed);
}

static void plan(struct workload *work, uint64_t seed)
{
    if (sparse > 1 && !reads)
        refuse("--sparse is for reads; add --read");
    if (total % regions != 0)
        refuse("--total %" PRId64 " does not split into %" PRId64 " regions", total, regions);
    if (layout_seed != 0)
        seed = (uint64_t)layout_seed;
    work->reads = reads;
    work->collective = collective;
    work->file_bytes = total;
    for (int64_t pass = 0; pass < passes; pass++)
        for (int64_t region = 0; region < regions; region++) {
            uint64_t turn = (uint64_t)((pass * regions + region) * ranks + rank);
            plan_pass(work, rank, total / regions * region, total / regions, request << 2 * region,
                      pass < passes - 1, data_mix(data_mix(seed) + turn));
        }
    if (then_reads) {
        static struct workload back;
        if (reads)
            refuse("--then-read follows writes; leave out --read");
        back = (struct workload){.reads = true, .collective = collective, .file_bytes = total};
        plan_pass(&back, (rank + 1) % ranks, 0, total, request, false, data_mix(~seed + rank));
        work->read_back = &back;
    }
}

static void run(const struct workload *work, MPI_File file, MPI_Info hints)
{
    for (int64_t i = 0; i < work->extent_count; i++) {
        struct extent extent = work->extents[i];
        bool timed = time_every != 0 && extent.file_offset % time_every == 0;
        double start = timed ? timing_now() : 0;
        transfer(work, file, extent.file_offset, extent.buffer_offset, (int)extent.length,
                 MPI_BYTE);
        if (timed)
            timing_note_call(timing_now() - start);
    }
    if (work->read_back) {
        require(MPI_File_sync(file), "MPI_File_sync");
        MPI_Barrier(MPI_COMM_WORLD);
        require(MPI_File_sync(file), "MPI_File_sync");
        run(work->read_back, file, hints);
    }
}

const struct pattern ior_pattern = {"ior", "each rank in its own share of one file", options, plan,
                                    run};
